# @package _global_
# The main figure with delays of up to a symbol and no guard, which the paper asserts but does not show.
defaults:
  - paper
  - override /detectors: [rake, gaussian, sic]

system:
  guard: false
  max_delay: 1249
snr_db: [0, 4, 6, 8, 10, 12, 13, 16, 20, 24, 30]
detectors:
  gaussian:
    max_snr_db: 13
  sic:
    max_snr_db: 13
