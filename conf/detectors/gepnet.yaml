gepnet:
  _target_: thiruwb_torch.GepNet
  #: The length of each bit's features.
  features: 8
  width: 32
  #: The rounds of messages in each iteration.
  rounds: 2
  #: How many of its most correlated bits each bit hears. `null` takes all.
  neighbours: 8
  #: Leave the network out, which gives EP on the graph of bits.
  bypass: false
  checkpoint: gepnet
  iterations: ${iterations}
  damping: 0.7
  tolerance: null
  label: null
  max_snr_db: null
