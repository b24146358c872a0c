# @package _global_
# Loss against multiplications, with ten fingers.
defaults:
  - paper
  - override /detectors: [gaussian, sic]

rake:
  fingers: 10
iterations: 3
figure:
  kind: trade
snr_db: [9, 10, 11, 12, 13]
