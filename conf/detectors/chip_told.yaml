chip_told:
  _target_: thiruwb_torch.ChipCancellation
  cleaner:
    _target_: thiruwb_torch.KnownImpulses
    #: The chance of an impulse that it is told, which follows that of the impairment.
    probability: ${oc.select:impairments.impulsive.probability,0.02}
    #: The power of an impulse that it is told, likewise.
    power_db: ${oc.select:impairments.impulsive.power_db,25.0}
  taps: null
  iterations: ${iterations}
  damping: 0.0
  tolerance: null
  label: null
  max_snr_db: null
