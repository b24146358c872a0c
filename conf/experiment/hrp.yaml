# @package _global_
# Colliding 802.15.4 HRP frames: how many are lost against the number of tags, and against the others' power.
defaults:
  - override /channel: 4a_cm1
  - override /modulation: bpm_bpsk
  - override /detectors: [rake, subtract, chip_sic]

system:
  users: 4
  symbols: 114
  max_delay: 64
  interferer_db: 0.0
rake:
  fingers: null
iterations: 4
ebn0_db: 12
vary:
  key: system.users
  values: [2, 4, 8, 16, 32]
  second_key: system.interferer_db
  second_values: [0, 5, 10, 20, 30]
stop:
  metric: bler
  precision: 0.3
  max_bits: 19200
