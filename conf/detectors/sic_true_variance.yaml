sic_true_variance:
  _target_: thiruwb_torch.SoftCancellation
  true_variance: true
  as_printed: false
  iterations: ${iterations}
  damping: 0.0
  tolerance: null
  label: null
  max_snr_db: null
