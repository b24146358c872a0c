chip_layered:
  _target_: thiruwb_torch.LayeredDetector
  pulse_detector:
    #: The pulse detector inside, with its settings beside it.
    _target_: thiruwb_torch.ChipCancellation
    taps: null
  #: How many groups of users take turns within an iteration.
  groups: 8
  iterations: ${iterations}
  damping: 0.1
  tolerance: null
  label: null
  max_snr_db: null
