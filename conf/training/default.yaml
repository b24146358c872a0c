# @package _global_
learn: [damping, scale, weight, noise, interference]
training:
  batch_bits: 16000
  validation_batches: 8
  validate_every: 100
  loss: last
