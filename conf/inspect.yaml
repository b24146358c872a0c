defaults:
  - common
  - scenario
  - channel: cm1
  - pulse: sinc
  - fec: none
  - modulation: bpsk
  - impairments: []
  - detectors: [gaussian, sic]
  - experiment: paper
  # Last, because an experiment's SNR points are those of its sweep.
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

snr_db: 10
#: Scored bits for each detector and SNR.
bits: 100000
#: The widest beam of the search that [splits the errors](inspecting.md#why-did-my-detector-err). 0 leaves that search out.
optimum_width: 256
output_dir: runs/inspect/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    app_name: thiruwb-inspect
    template: |
      thiruwb-inspect shows how a detector's LLRs evolve: histograms, BER and information by iteration, an EXIT chart,
      a calibration plot and a heat map. It splits the errors into those that the estimated optimum makes too and those
      of the detector's search. It writes TensorBoard events and PNG files into output_dir.

        thiruwb-inspect experiment=crowded snr_db=12 output_dir=runs/look
        tensorboard --logdir runs/look

      <presets: channel,pulse,modulation,fec,impairments,detectors,experiment>
      <settings>
