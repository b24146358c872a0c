_target_: torch.optim.SGD
lr: 1.0
#: The momentum of SGD.
momentum: 0.9
