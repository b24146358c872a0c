chip_sic:
  _target_: thiruwb_torch.ChipCancellation
  #: Cancel only the first taps, and treat the rest as noise. `null` takes all.
  taps: null
  iterations: ${iterations}
  damping: 0.3
  tolerance: null
  label: null
  max_snr_db: null
