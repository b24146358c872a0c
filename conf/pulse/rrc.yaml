_target_: thiruwb_torch.RootRaisedCosine
#: The share by which the root raised cosine's band exceeds the sinc's.
roll_off: 0.5
