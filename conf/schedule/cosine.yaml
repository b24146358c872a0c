_target_: thiruwb_torch.training.cosine_decay
steps: ${trainer.max_steps}
