chip_learned:
  _target_: thiruwb_torch.ChipCancellation
  cleaner:
    _target_: thiruwb_torch.LearnedCleaner
    width: 12
    #: The length of the repeating response that it looks for.
    taps: 32
    #: The rounds in which it looks for that. 0 leaves the step out.
    rounds: 4
  checkpoint: chip_learned
  taps: null
  iterations: ${iterations}
  damping: 0.1
  tolerance: null
  label: null
  max_snr_db: null
