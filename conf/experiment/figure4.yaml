# @package _global_
# Strong collisions for several thresholds.
defaults:
  - figure2

figure:
  frames_per_symbol: [5]
  thresholds_db: [null, 10, 3, 0, -3, -10]
