# The estimated optimum. It is told the sent bits, so it is a reference and no receiver.
ml:
  _target_: thiruwb_torch.EstimatedOptimum
  width: 2048
  label: null
  max_snr_db: null
