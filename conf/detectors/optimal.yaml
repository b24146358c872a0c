optimal:
  _target_: thiruwb_torch.Optimal
  memory_mb: 64
  label: null
  max_snr_db: null
