chip_blanking:
  _target_: thiruwb_torch.ChipCancellation
  cleaner:
    #: The cleaner's class, which can be [your own](impairments.md#cleaners).
    _target_: thiruwb_torch.Blanking
    #: For blanking, e²/s past which a chip is erased. For a notch, the power over the median past which a bin is cut.
    threshold: 16.0
  taps: null
  iterations: ${iterations}
  damping: 0.0
  tolerance: null
  label: null
  max_snr_db: null
