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
  - experiment: paper
  - cluster: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

vary:
  #: A setting to [sweep](evaluating.md#ber-against-any-setting): a numeric one such as `system.users`, or
  #: `system.timing` or `pulse`.
  key: null
  #: Its values, as a list of numbers or names, or a range.
  values: null
  #: Another setting to sweep from the same start, into a subfolder of its name.
  second_key: null
  #: The values of that second setting.
  second_values: null
#: What to print: the `last` iteration in a compact table, or `all` with their counts. The files always have all.
table: last
#: The folder for the results. Under `--multirun`, job n uses its subfolder n.
output_dir: runs/eval/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    app_name: thiruwb-eval
    template: |
      thiruwb-eval measures BER against SNR, with 95 % intervals, for several detectors on the same draws.
      It writes results.csv, results.json, ber.png and TensorBoard curves into output_dir.

        thiruwb-eval                                            the paper's main plot
        thiruwb-eval detectors=[rake,exact,sic] channel=cm3 rake.fingers=10 snr_db=0:2:12
        thiruwb-eval vary.key=system.users vary.values=[2,4,8,16] ebn0_db=7
        thiruwb-eval channel=file channel.path=taps.npy         your own channels
        thiruwb-eval detectors=[sic] estimator=importance snr_db=15.5
        thiruwb-eval --multirun system.users=2,4,8              one subfolder for each
        thiruwb-eval --config-dir my_conf experiment=mine       your own preset

      Each point stops at stop.precision (half-width over BER) or at stop.max_bits. Run the same command with the
      same output_dir to resume, or to add a larger budget, more points or more detectors.

      <presets: channel,pulse,modulation,fec,impairments,detectors,experiment,cluster>
      <settings>
