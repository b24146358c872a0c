wifi:
  _target_: thiruwb_torch.Wifi
  power_db: 15.0
  #: The width of its spectrum.
  bandwidth_mhz: 80.0
  #: The middle of its spectrum. `null` is anywhere that it fits, anew for each packet.
  centre_mhz: 120.0
  #: The share of the time for which it is on.
  duty: 0.3
  #: The length of a burst. `null` is a whole packet.
  burst_us: null
