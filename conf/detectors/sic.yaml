sic:
  #: The class or function to call, which can be [your own](detectors.md).
  _target_: thiruwb_torch.SoftCancellation
  #: Use a collider's true power g² in place of the paper's v.
  true_variance: false
  #: Keep the paper's [misprint](paper.md#misprints).
  as_printed: false
  #: This detector's number of iterations.
  iterations: ${iterations}
  #: The share of the last iteration's message that is kept, from 0 to 0.9.
  damping: 0.0
  #: Stop a packet once no soft bit moves by more than this.
  tolerance: null
  #: The name in tables and plots; the preset's by default.
  label: null
  #: Skip the sweep's points above this SNR.
  max_snr_db: null
