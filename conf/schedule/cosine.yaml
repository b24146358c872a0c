#: The function or class that makes the schedule.
_target_: thiruwb_torch.training.cosine_decay
#: The steps over which the cosine falls to zero.
steps: ${trainer.max_steps}
