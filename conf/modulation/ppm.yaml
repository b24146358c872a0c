_target_: thiruwb_torch.Ppm
order: 2
shift: null
polarity: false
