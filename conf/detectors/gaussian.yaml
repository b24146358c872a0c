gaussian:
  _target_: thiruwb_torch.GaussianApproximation
  #: Enumerate the interference within this of a finger's amplitude.
  threshold_db: 10
  #: Enumerate this many colliders. In a Gaussian preset, set either this or `threshold_db` to `null`.
  strongest: null
  as_printed: false
  #: The memory for one chunk of hypotheses. `null` suits the device.
  memory_mb: null
  iterations: ${iterations}
  damping: 0.0
  tolerance: null
  label: null
  max_snr_db: null
