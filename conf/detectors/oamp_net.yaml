oamp_net:
  _target_: thiruwb_torch.OampNet
  checkpoint: oamp_net
  # Each layer has its own weights, so it keeps the number that it was trained with.
  iterations: 10
  tolerance: null
  label: null
  max_snr_db: null
