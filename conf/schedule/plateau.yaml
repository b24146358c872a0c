_target_: torch.optim.lr_scheduler.ReduceLROnPlateau
factor: 0.3
#: The validations without progress after which `plateau` lowers the learning rate.
patience: 2
