# @package _global_
# QPSK on a square Rayleigh channel, as in papers on MIMO detection. system.antennas sets its size.
defaults:
  - override /channel: rayleigh
  - override /detectors: [rake, decorrelator, lmmse, k_best]

channel:
  qpsk: true
system:
  antennas: 4
  # A stream for each antenna, and a user for each of its two bits.
  users: ${twice:system.antennas}
  frames_per_symbol: 1
  chips_per_frame: 1
  # A new channel for each symbol.
  symbols: 1
  guard: false
  interferer_db: 0.0
score: all
ebn0_db: [0, 2, 4, 6, 8, 10, 12]
stop:
  max_bits: 1000000
