# @package _global_
# Undamped AMP in a large DS-CDMA system. by_iteration.png has its state evolution over the counted iterations.
defaults:
  - override /channel: flat
  - override /detectors: [amp]

system:
  users: 256
  frames_per_symbol: 256
  chips_per_frame: 1
  symbols: 1
  guard: false
  interferer_db: 0.0
rake:
  fingers: 1
detectors:
  amp:
    damping: 0.0
score: all
iterations: 12
snr_db: [6, 8, 10]
stop:
  precision: 0.0
  max_bits: 50000
