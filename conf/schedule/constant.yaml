_target_: torch.optim.lr_scheduler.ConstantLR
#: What `constant` multiplies the learning rate by, and `plateau` each time that it lowers it.
factor: 1.0
