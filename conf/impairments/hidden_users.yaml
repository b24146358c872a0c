hidden_users:
  _target_: thiruwb_torch.HiddenUsers
  #: How many transmitters the receiver is not told of.
  count: 1
  power_db: 15.0
