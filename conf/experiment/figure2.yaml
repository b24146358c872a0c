# @package _global_
# Collisions among 20 users at 250 chips a bit, for 1, 5 and 20 pulses a bit.
defaults:
  - paper
  - override /detectors: [rake, sic]

system:
  users: 20
  chips_per_frame: 50
  symbols: 10
  guard: false
  interferer_db: 0.0
rake:
  fingers: 10
figure:
  kind: collisions
  frames_per_symbol: [1, 5, 20]
  thresholds_db: [null]
  packets: 128
