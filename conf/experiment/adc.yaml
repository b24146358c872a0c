# @package _global_
# BER against the bits of the ADC, for each cleaner.
defaults:
  - cleaners
  - override /impairments: [adc]

vary:
  key: impairments.adc.bits
  values: [1, 2, 3, 4]
