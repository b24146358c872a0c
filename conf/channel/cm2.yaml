_target_: thiruwb_torch.Ieee3a
model: 2
taps: null
chip_ns: 2.0
shadowing: false
draws: null
seed: 0
