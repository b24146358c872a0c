lmmse:
  _target_: thiruwb_torch.Lmmse
  label: null
  max_snr_db: null
