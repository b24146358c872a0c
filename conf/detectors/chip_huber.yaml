chip_huber:
  _target_: thiruwb_torch.ChipCancellation
  cleaner:
    _target_: thiruwb_torch.Huber
    #: The residual is kept within this many of its expected standard deviations.
    clip: 2.0
  taps: null
  iterations: ${iterations}
  damping: 0.0
  tolerance: null
  label: null
  max_snr_db: null
