# @package _global_
# With --multirun, one local process for each combination, all at once. It needs the `cluster` extra.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    timeout_min: 1440
