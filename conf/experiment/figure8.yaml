# @package _global_
# Five fingers.
defaults:
  - paper
  - override /detectors: [rake, gaussian, sic]

rake:
  fingers: 5
snr_db: [0, 4, 8, 10, 12, 14, 16, 17, 20, 24, 30]
detectors:
  gaussian:
    max_snr_db: 17
  sic:
    max_snr_db: 17
