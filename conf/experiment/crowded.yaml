# @package _global_
# So many users that plain iterations converge slowly, which leaves something to learn.
defaults:
  - override /detectors: [sic, learned]

system:
  users: 48
  chips_per_frame: 50
  symbols: 20
  interferer_db: 0.0
rake:
  fingers: 10
score: all
iterations: 5
snr_db: [4, 8, 12, 16, 20]
stop:
  max_bits: 2000000
