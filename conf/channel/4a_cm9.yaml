_target_: thiruwb_torch.Ieee4a
model: 9
taps: null
chip_ns: 2.0
draws: null
seed: 0
