learned:
  _target_: thiruwb_torch.load_detector
  #: Trained values: a `.ckpt` or `.json` file, or the name of [shipped ones](training.md#trained-weights). Every
  #: detector takes it, your own too. `learned` builds whichever detector is in it, by default `mixed`.
  checkpoint: null
  label: null
  max_snr_db: null
