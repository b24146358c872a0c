search:
  _target_: thiruwb_torch.Search
  #: The [first detector](search.md#another-first-detector), as a section with a `_target_`. `null` is AMP with 16 iterations.
  first: null
  width: 2048
  label: null
  max_snr_db: null
