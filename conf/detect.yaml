defaults:
  - common
  - _self_
  - detectors: [sic]
  - fec: none
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

#: A `.npz` or `.mat` capture, or a [recording](captures.md#recordings).
capture: ???
#: That of raw samples, such as `sc16`, `cs8`, `cu8`, `cf32` or `cf64`. `null` goes by the extension or the header.
datatype: null
#: The array of a `.mat` file that holds the samples, or `[I,Q]`. `null` takes `received`, or else the longest.
variable: null
#: The file that describes the link, if it is neither the capture nor beside the recording.
link: null
#: The chip's duration. A recording that states its rate must have one sample in it, or with pilots any whole number.
chip_ns: 2.0
#: `null` takes the capture's, or else estimates it.
noise_variance: null
rake:
  fingers: null
  select: first
#: The symbols that a [serial window](captures.md#serial-detection) decides. `null` fits the memory.
step: null
#: The later symbols that a serial window holds. `null` loses nothing.
lookahead: null
#: With [pilots](captures.md#captures-with-pilots): the length of the responses to estimate.
response_chips: 64
#: With pilots: the largest carrier offset to search for, of either sign.
max_offset_khz: 200
output_dir: runs/detect/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    app_name: thiruwb-detect
    template: |
      thiruwb-detect finds the bits in received chips. It writes bits, LLRs and, given the true bits, the BER.

        thiruwb-detect capture=packet.npz                       or packet.mat
        thiruwb-detect capture=air.sigmf-meta link=link.mat detectors=[sic,lmmse] iterations=4

      A capture holds received [chips], taps [users, taps], hops and polarity [users, symbols * frames],
      frames_per_symbol and chips_per_frame; and if known delays [users], noise_variance and bits [users, symbols].
      With pilots [users, pilots], the taps may be left out too: each user's start, carrier and response are found.
      Hops count from 0; polarities and bits are -1 or +1. Long captures are detected serially.

      <presets: detectors,fec>
      <settings>
