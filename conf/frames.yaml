defaults:
  - launching
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

#: A [recording](captures.md#recordings) of complex samples.
capture: ???
#: That of raw samples, such as `sc16`, `cs8`, `cu8`, `cf32` or `cf64`. `null` goes by the extension or the header.
datatype: null
#: The array of a `.mat` file that holds the samples, or `[I,Q]`. `null` takes `received`, or else the longest.
variable: null
#: In Hz, from 480e6 up. `null` takes the recording's own.
sample_rate: null
#: Where the channel's centre lies in the recording: its frequency less the one that the receiver was tuned to.
centre_mhz: 0
#: The preamble codes to look for: one, a list or a range. `null` takes 1 to 32.
codes: null
#: The largest carrier offset to search for, of either sign; at most 480.
max_offset_khz: 330
#: The length of the responses to estimate and cancel; at most 240.
response_chips: 64
device: auto
output_dir: runs/frames/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    app_name: thiruwb-frames
    template: |
      thiruwb-frames finds the IEEE 802.15.4 HRP UWB frames in a recording, those under other frames too.
      It prints a table, and writes frames.json, frames.pcap for Wireshark, and frames.png.

        thiruwb-frames capture=air.cfile sample_rate=998.4e6    raw complex64; or .sc16, .cs8, .cu8, .npy, .mat, .wav
        thiruwb-frames capture=air.sigmf-meta codes=[9,10]      a narrower search is faster

      It decodes 850 kb/s and 6.81 Mb/s at both mean PRFs. It recognises and subtracts the STS of 802.15.4z
      without its key. Frames at other rates, and those of HPRF mode, are named and skipped.

      <settings>
