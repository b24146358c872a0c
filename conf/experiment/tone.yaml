# @package _global_
# BER against the power of a tone, for each cleaner.
defaults:
  - cleaners
  - override /impairments: [tone]

vary:
  key: impairments.tone.power_db
  values: [-10, 0, 10, 20]
