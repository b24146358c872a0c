# @package _global_
stop:
  precision: 0.02
  max_bits: 3000000
