learned:
  _target_: thiruwb_torch.load_detector
  checkpoint: null
  label: null
  max_snr_db: null
