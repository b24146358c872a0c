impulsive:
  #: The class to call, which can be [your own](impairments.md#your-own).
  _target_: thiruwb_torch.Impulsive
  #: The chance that a chip gets an impulse.
  probability: 0.02
  #: The impairment's power over σ²; or that of each hidden user over user 0's.
  power_db: 25.0
