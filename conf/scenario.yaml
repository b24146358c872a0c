# The paper's system.
system:
  #: The number of users, K.
  users: 5
  #: Pulses for each bit, Nf.
  frames_per_symbol: 5
  #: Chips in a frame, Nc.
  chips_per_frame: 250
  #: Symbols of each user in a packet, with any pilots.
  symbols: 200
  #: Keep hops below Nc − L, so that no pulse spills into the next frame.
  guard: true
  #: Each user's delay is uniform from 0 to this many chips, anew for each packet.
  max_delay: 0
  #: `long` draws all hops and polarities, `short` repeats one symbol's, and a file gives [your
  #: own](data.md#your-own-codes).
  code: long
  #: The power of each other user over user 0.
  interferer_db: 10.0
  #: A list with each user's power, in place of that. Only differences from the first matter.
  powers_db: null
  #: How many of each user's symbols come first and are known. They are not scored.
  pilots: 0
  #: The receiver's antennas. The SNR is the total over all of them.
  antennas: 1
  #: The samples that each antenna takes of a chip. As a rule `pulse=rrc` needs 2, and `pulse=doublet` 8.
  samples_per_chip: 1
  #: With `chip`, every pulse starts on the receiver's chip clock. With `continuous`, each user is also off it by up to
  #: half a chip either way.
  timing: chip
rake:
  #: How many taps are combined. `null` takes all, and is the default of thiruwb-detect.
  fingers: 25
  #: Which taps are combined: the `first`, the `strongest` or `all`.
  select: first
#: Count the errors of user 0, or of `all`.
score: first
#: The receiver's taps and noise level are `known`, come from the `pilots`, or are refined from decisions (`turbo`). See
#: [Unknown channels](estimation.md).
estimation: known
#: How often `turbo` detects and estimates again.
estimation_rounds: 1
#: The estimator knows the channel's mean delay profile. `false` gives least squares.
estimation_prior: true
#: The receiver's taps are off by white Gaussian errors with this energy, relative to each response.
estimation_error_db: null
#: The points as Eb/N0, which is 3.01 dB below the SNR without a code, and counts pilots and a code's rate and tail. It
#: stands in place of `snr_db`.
ebn0_db: null
#: The seed of all that is drawn, your own networks' first weights and dropout included, except a fixed set of channels.
seed: 0
