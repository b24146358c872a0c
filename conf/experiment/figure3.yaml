# @package _global_
# The same, counting only strong collisions.
defaults:
  - figure2

figure:
  thresholds_db: [3]
