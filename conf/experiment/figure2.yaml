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
  #: What the figure shows, `ber`, `trade` or `collisions`.
  kind: collisions
  #: The numbers of pulses a bit in a collision figure.
  frames_per_symbol: [1, 5, 20]
  #: The thresholds of a collision figure. `null` counts all collisions.
  thresholds_db: [null]
  #: The packets that a collision figure counts.
  packets: 128
