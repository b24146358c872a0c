subtract:
  _target_: thiruwb_torch.FrameSubtraction
  iterations: ${iterations}
  label: null
  max_snr_db: null
