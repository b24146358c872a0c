#: One SNR, a list, or a range such as `0:2:12`. Training draws from the lowest to the highest. Training and inspection
#: have their own default, whatever the experiment.
snr_db: [0, 2, 4, 6, 8, 10, 12, 13]
stop:
  #: The wanted half-width of the 95 % interval, over the BER. 0 runs to the budget.
  precision: 0.1
  #: The budget of scored bits for each point, rounded up to whole packets.
  max_bits: 5000000
  #: Which rate `stop.precision` is about: `ber`, or the block error rate `bler`.
  metric: ber
#: Where the dB lost to the bound is reported.
target_ber: 1.0e-3
#: `counting`, or `importance` sampling for rare errors.
estimator: counting
#: Add the [all-taps bound](evaluating.md#which-bound-holds) even if no detector needs it.
matched_filter: false
#: Use torch.compile, for a [sweep](performance.md) or for [training](training.md#compiling).
compile: false
#: Packets that are drawn together. `null` suits the device. It is part of what the counts depend on.
block_packets: null
