#: The modulation's class, which can be your own.
_target_: thiruwb_torch.Ppm
#: The number of positions, a power of two.
order: 2
#: Chips from one position to the next. `null` takes the channel's length, which makes them orthogonal.
shift: null
#: Give the pulses the system's random polarities. Classical PPM has none.
polarity: false
