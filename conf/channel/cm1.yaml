#: The class or function that makes the channel.
_target_: thiruwb_torch.Ieee3a
#: The number of the CM, which the preset sets.
model: 1
#: The response's length in chips, L. `null` takes the model's default, or what the file has, up to 120.
taps: null
#: The chip's duration, 2 ns by default.
chip_ns: 2.0
#: Log-normal shadowing of 3 dB.
shadowing: false
#: The size of a fixed set (100 in `paper`), or `null` to draw anew for each packet.
draws: null
#: The seed of the fixed set, or of random phases.
seed: 0
