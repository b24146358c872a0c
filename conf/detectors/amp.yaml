amp:
  _target_: thiruwb_torch.Amp
  #: The weight of Onsager's correction.
  onsager: 1.0
  iterations: ${iterations}
  damping: 0.2
  tolerance: null
  label: null
  max_snr_db: null
