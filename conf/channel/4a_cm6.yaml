_target_: thiruwb_torch.Ieee4a
model: 6
taps: null
chip_ns: 2.0
draws: null
seed: 0
array_spacing: null
angular_spread_deg: 25.5
