# @package _global_
#: What an iterating detector learns for each iteration, from `damping`, `scale`, `weight`, `noise` and `interference`.
learn: [damping, scale, weight, noise, interference]
#: A checkpoint, or the name of shipped weights, to start from. The optimizer starts anew.
start_from: null
#: Use torch.compile, for a [sweep](performance.md) or for [training](training.md#compiling).
compile: false
training:
  #: Bits of all users in one step of one rank.
  batch_bits: 16000
  #: The batches in each validation set, which is the same every time.
  validation_batches: 8
  #: Steps between validations and checkpoints.
  validate_every: 100
  #: Cross-entropy of the `last` iteration, of `all`, or with a list of weights by iteration; the smooth `block` error
  #: rate; or `{_target_:NAME}`, with any settings, for [another loss](training.md#losses).
  loss: last
  #: [Ranges of settings](training.md#a-distribution-of-scenarios) that each batch draws from, as
  #: `{system.users:32:144,channel.model:[1,2]}`; a list of those; or `{_target_:NAME}` for a function of a generator.
  mix: null
  #: [Captures with known bits](training.md#fixed-data) to train on, in place of the scenario.
  data: null
  #: Named sets to validate on, as `{light:{system.users:32},heavy:{system.users:96,snr_db:14}}`, or `{lab:{data:FILE}}`.
  #: `null` takes other packets of what is trained on.
  validation: null
  #: The seed of the validation sets, which `seed` leaves alone.
  validation_seed: 0
  #: Stop after this many validations without a new best.
  patience: null
  #: The weight of a penalty that keeps a lone user's last LLRs at their true size.
  calibration: 10.0
  #: Log the views of the LLRs at each validation.
  views: true
