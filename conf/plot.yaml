defaults:
  - launching
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

#: The folders of sweeps or multiruns, one or a list.
runs: ???
#: A name for each in the legend. `null` uses the settings in which they differ.
names: null
#: Draw the [mean over seeds](training.md#several-seeds) of all the runs, or with `names` that of each multirun.
average: false
#: Which detectors and bounds to draw, as `[sic,sic:1,single_user]`. `null` draws all.
curves: null
#: The earlier iterations to draw beside each detector's last.
iterations: null
#: Other names for curves, as `{sic:Proposed}`.
labels: null
#: Matplotlib's colours for some curves, as `{sic:black}`.
colours: null
#: Matplotlib's markers for some curves, as `{sic:s}`.
markers: null
#: The legend's place: `auto`, which hides no data; `below`; `none`; or one inside, such as `'lower left'`.
legend: auto
#: The horizontal axis: `snr_db`, `ebn0_db` or a setting such as `system.users`. `null` keeps the run's.
x: null
#: The vertical axis: `ber`, or the block error rate `bler`.
metric: ber
#: The limits of the horizontal axis, as `[low,high]`.
xlim: null
#: The limits of the vertical axis, as `[low,high]`.
ylim: null
#: The title. `null` describes the scenario, and `''` leaves it out.
title: null
#: `screen`; or `ieee` and `ieee_wide`, for one and two columns of an IEEE paper.
size: screen
output_dir: runs/plot/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    app_name: thiruwb-plot
    template: |
      thiruwb-plot draws stored sweeps again. It writes ber.pdf, ber.png, ber.mat and, for pgfplots, ber.dat.

        thiruwb-plot runs=[runs/a,runs/b] names=[CM1,CM3] curves=[sic,single_user]
        thiruwb-plot runs=runs/a size=ieee x=ebn0_db ylim=[1e-5,0.5] "labels={sic:Proposed}"
        thiruwb-plot runs=runs/my_multirun x=system.users

      <settings>
