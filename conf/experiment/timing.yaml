# @package _global_
# The paper's scenario with doublets, for users on the receiver's chip clock and off it.
defaults:
  - paper
  - override /pulse: doublet
  - override /detectors: [rake, gaussian, sic]

system:
  samples_per_chip: 8
vary:
  key: system.timing
  values: [chip, continuous]
