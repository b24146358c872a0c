chip_notch:
  _target_: thiruwb_torch.ChipCancellation
  cleaner:
    _target_: thiruwb_torch.Notch
    threshold: 10.0
    #: The power that a cut bin is left with, over the median.
    level: 1.0
  taps: null
  iterations: ${iterations}
  damping: 0.0
  tolerance: null
  label: null
  max_snr_db: null
