hydra:
  # The commands make their own output folder, once the settings have been checked.
  run:
    dir: .
  sweep:
    dir: ${output_dir}
  output_subdir: null
  job:
    chdir: false
  callbacks:
    job_reports:
      _target_: thiruwb_torch.cli.multirun.JobReports
