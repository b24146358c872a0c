# @package _global_
# BER against the power of a hidden user, for each cleaner.
defaults:
  - cleaners
  - override /impairments: [hidden_users]

vary:
  key: impairments.hidden_users.power_db
  values: [0, 5, 10, 15, 20]
