# @package _global_
# HRP at a mean PRF of 62.4 MHz and 6.81 Mb/s: 8 slots, each as long as a burst of 8 pulses.
modulation:
  _target_: thiruwb_torch.BpmBpsk
system:
  frames_per_symbol: 8
  chips_per_frame: 8
  guard: false
