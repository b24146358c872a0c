chip_local:
  _target_: thiruwb_torch.ChipCancellation
  cleaner:
    _target_: thiruwb_torch.LocalVariance
    #: The chips over which the local variance is found; or the channels of the learned cleaner's networks.
    width: 5
    #: The factor on the expected variance that is taken off the local one.
    margin: 1.0
  taps: null
  iterations: ${iterations}
  damping: 0.1
  tolerance: null
  label: null
  max_snr_db: null
