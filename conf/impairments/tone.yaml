tone:
  _target_: thiruwb_torch.Tone
  power_db: 10.0
  #: The tone's offset from the carrier. `null` is uniform over the band, anew for each packet.
  frequency_mhz: null
