rake:
  _target_: thiruwb_torch.MrcRake
  label: null
  max_snr_db: null
