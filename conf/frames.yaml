defaults:
  - launching
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

#: A file of raw complex64 samples, or a SigMF recording.
capture: ???
#: In Hz, from 499.2e6 up. `null` takes a SigMF recording's own.
sample_rate: null
#: The preamble codes to look for: one, a list or a range. `null` takes 1 to 24.
codes: null
#: The largest carrier offset to search for, of either sign; at most 480.
max_offset_khz: 200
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

        thiruwb-frames capture=air.cfile sample_rate=998.4e6    raw complex64
        thiruwb-frames capture=air.sigmf-meta codes=[9,10]      a narrower search is faster

      It decodes 850 kb/s and 6.81 Mb/s at both mean PRFs. Frames at other rates are named and skipped.

      <settings>
