# @package _global_
# BER against the power of the impulses, for each cleaner.
defaults:
  - cleaners
  - override /impairments: [impulsive]

vary:
  key: impairments.impulsive.power_db
  values: [5, 15, 25, 35]
