learned_amp:
  _target_: thiruwb_torch.LearnedAmp
  #: The paths that a [beam](search.md) keeps; or the width of a network, where another than the shipped one needs `checkpoint=null`, and training.
  width: 24
  checkpoint: learned_amp
  iterations: ${iterations}
  tolerance: null
  label: null
  max_snr_db: null
