# @package _global_
# Each cleaner with 16 users on crowded, under whichever impairments are listed.
defaults:
  - crowded
  - override /detectors: [chip_sic, chip_blanking, chip_huber, chip_local, chip_notch, chip_robust, chip_learned]

system:
  users: 16
snr_db: 10
stop:
  precision: 0.2
  max_bits: 100000
