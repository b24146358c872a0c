chip_robust:
  _target_: thiruwb_torch.ChipCancellation
  cleaner:
    _target_: thiruwb_torch.Robust
    threshold: 10.0
    level: 1.0
    width: 3
    margin: 0.0
  taps: null
  iterations: ${iterations}
  damping: 0.1
  tolerance: null
  label: null
  max_snr_db: null
