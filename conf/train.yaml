defaults:
  - common
  - scenario
  - training: default
  - trainer: default
  - optimizer: adam
  - schedule: cosine
  - channel: cm1
  - pulse: sinc
  - fec: none
  - modulation: bpsk
  - impairments: []
  - detectors: [sic]
  - experiment: crowded
  # Last, because an experiment's detectors and SNR points are those of its sweep.
  - _self_
  - override detectors: [sic_true_variance]
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

snr_db: [10, 16]
output_dir: runs/train/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    app_name: thiruwb-train
    template: |
      thiruwb-train trains a network, or a turbo detector's factors for each iteration, over the range snr_db.
      It writes best.ckpt, last.ckpt, config.yaml, metrics.csv and TensorBoard events into output_dir, and resumes from there.

        thiruwb-train experiment=crowded output_dir=runs/mine
        thiruwb-train detectors=[hybrid] learn=[scale,weight] training.loss=all trainer.max_steps=200
        thiruwb-train "training.mix={system.users:32:64}" "training.validation={heavy:{system.users:64}}"
        thiruwb-train --multirun optimizer.lr=0.01,0.03 seed=0,1,2   a ranked table at the end
        thiruwb-train trainer.devices=2                         data-parallel
        thiruwb-eval experiment=crowded detectors=[sic,learned] detectors.learned.checkpoint=runs/mine/best.ckpt

      <presets: channel,pulse,modulation,fec,impairments,detectors,experiment,optimizer,schedule>
      <settings>
