sic:
  _target_: thiruwb_torch.SoftCancellation
  true_variance: false
  as_printed: false
  iterations: ${iterations}
  damping: 0.0
  tolerance: null
  label: null
  max_snr_db: null
