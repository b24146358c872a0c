# @package _global_
# The main figure on CM3, which the paper describes in words.
defaults:
  - paper
  - override /channel: cm3
  - override /detectors: [rake, gaussian_0db, sic]

snr_db: [0, 4, 6, 8, 10, 12, 13, 15, 20, 24, 30]
detectors:
  gaussian_0db:
    max_snr_db: 15
  sic:
    max_snr_db: 15
