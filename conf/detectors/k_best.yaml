k_best:
  _target_: thiruwb_torch.KBest
  width: 64
  label: null
  max_snr_db: null
