#: Torch's optimizer. Add other arguments of it as `+optimizer.weight_decay=0.01`.
_target_: torch.optim.Adam
#: The learning rate.
lr: 0.03
