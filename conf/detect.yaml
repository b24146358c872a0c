defaults:
  - common
  - _self_
  - detectors: [sic]
  - fec: none
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

capture: ???
link: null
chip_ns: 2.0
noise_variance: null
rake:
  fingers: null
  select: first
step: null
lookahead: null
response_chips: 64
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

      ${presets:detectors,fec}
      ${settings:}
