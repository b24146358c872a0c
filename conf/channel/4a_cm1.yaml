_target_: thiruwb_torch.Ieee4a
model: 1
taps: null
chip_ns: 2.0
draws: null
seed: 0
#: The antennas form a line with this spacing in wavelengths, and share each user's rays. It needs `channel.draws=null`.
#: With `null`, each antenna has a draw of its own.
array_spacing: null
#: For an array, the standard deviation of a ray's azimuth about its cluster's.
angular_spread_deg: 25.5
