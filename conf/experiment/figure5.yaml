# @package _global_
# The main figure. The Rake is followed to its floor, and the others to a BER of 1e-4.
defaults:
  - paper
  - override /detectors: [rake, gaussian, sic]

snr_db: [0, 4, 6, 8, 10, 12, 13, 16, 20, 24, 30]
detectors:
  gaussian:
    max_snr_db: 13
  sic:
    max_snr_db: 13
