decorrelator:
  _target_: thiruwb_torch.Decorrelator
  label: null
  max_snr_db: null
