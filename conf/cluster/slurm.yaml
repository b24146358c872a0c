# @package _global_
# With --multirun, one Slurm job for each combination. It needs the `cluster` extra.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    timeout_min: 240
    cpus_per_task: 4
    gpus_per_node: 1
    mem_gb: 16
    # A job that runs out of time is queued again, and carries on from its saved state.
    max_num_timeout: 10
