# @package _global_
#: What an iterating detector learns for each iteration, from `damping`, `scale`, `weight`, `noise` and `interference`.
learn: [damping, scale, weight, noise, interference]
training:
  #: Bits of all users in one step of one rank.
  batch_bits: 16000
  #: The size of the fixed validation set.
  validation_batches: 8
  #: Steps between validations and checkpoints.
  validate_every: 100
  #: Cross-entropy of the `last` iteration, or its mean over `all`.
  loss: last
