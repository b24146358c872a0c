# @package _global_
stop:
  precision: 0.05
  max_bits: 300000
