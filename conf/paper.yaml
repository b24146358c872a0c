defaults:
  - common
  - scenario
  - sweep
  - _self_
  - channel: cm1
  - pulse: sinc
  - fec: none
  - modulation: bpsk
  - impairments: []
  - detectors: [rake, gaussian, sic]
  - quality: full
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

output_dir: runs/paper/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    app_name: thiruwb-paper
    template: |
      thiruwb-paper regenerates the experiments of Fishler, Gezici and Poor, and tests what the paper states.
      It writes each figure as PNG, PDF and CSV, and claims.json, into output_dir.

        thiruwb-paper                                           figures 2 to 8, CM3, and unsynchronised users
        thiruwb-paper quality=quick                             the same with wider intervals
        thiruwb-paper experiment=figure5 system.users=8         one figure, varied

      <presets: channel,pulse,detectors,experiment,quality>
      <settings>
