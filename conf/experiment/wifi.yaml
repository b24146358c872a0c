# @package _global_
# BER against the power of Wi-Fi, for each cleaner.
defaults:
  - cleaners
  - override /impairments: [wifi]

vary:
  key: impairments.wifi.power_db
  values: [0, 5, 10, 15, 20]
