# @package _global_
# Colliding 802.15.4 HRP frames: how many are lost against the number of tags, and against a second tag's power.
defaults:
  - override /channel: 4a_cm1
  - override /modulation: bpm_bpsk
  - override /detectors: [rake, subtract, chip_sic]

system:
  users: 2
  symbols: 114
  max_delay: 64
  interferer_db: 0.0
rake:
  fingers: null
score: all
iterations: 4
ebn0_db: 8
vary:
  key: system.users
  values: [8, 16, 24, 32, 48, 64]
  second_key: system.interferer_db
  second_values: [0, 10, 15, 20, 30, 40]
stop:
  metric: bler
  max_bits: 96000
