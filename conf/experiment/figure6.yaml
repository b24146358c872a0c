# @package _global_
# The Gaussian approximation at three thresholds.
defaults:
  - paper
  - override /detectors: [gaussian, gaussian_0db, gaussian_minus_10db]

snr_db: [0, 4, 6, 8, 10, 12, 13]
