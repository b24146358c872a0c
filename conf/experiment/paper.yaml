# @package _global_
# The scenario of the paper's BER figures: the default system, on a fixed set of 100 channels.
channel:
  draws: 100
