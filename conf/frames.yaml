defaults:
  - launching
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

capture: ???
sample_rate: null
codes: null
max_offset_khz: 200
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

      ${settings:}
