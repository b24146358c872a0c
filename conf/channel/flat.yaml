# @package _global_
channel:
  _target_: thiruwb_torch.FlatChannel
rake:
  fingers: 1
