# @package _global_
channel:
  _target_: thiruwb_torch.Rayleigh
  #: Make each two users the two bits of one QPSK stream, with the gains h and j·h.
  qpsk: false
rake:
  fingers: 1
