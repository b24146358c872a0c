learned:
  _target_: thiruwb_torch.load_detector
  #: A `.ckpt` or `.json` file, or the shipped `crowded` (the default), `overloaded` or `crowded_1.0`.
  checkpoint: null
  label: null
  max_snr_db: null
