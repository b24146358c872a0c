_target_: torch.optim.lr_scheduler.ConstantLR
#: What `constant` multiplies the learning rate by.
factor: 1.0
