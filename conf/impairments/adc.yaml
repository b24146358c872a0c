adc:
  _target_: thiruwb_torch.Adc
  #: The converter's bits for each real dimension.
  bits: 3
  #: Its range on either side of 0, over each packet's rms.
  clip: 4.0
