defaults:
  - common
  - quality: quick
  - _self_
  - detectors: []
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

#: The iterations of each detector that iterates. `null` takes each scenario's own number.
iterations: null
#: Which [scenarios of the suite](comparing.md#the-suite) to run, as `[paper,users_96]`. `null` takes all.
scenarios: null
#: The rivals that [the LaTeX table](comparing.md#a-table-for-a-paper) shows, as `[amp,search,ml]`. `null` takes those
#: that your verdicts are against.
latex_rivals: null
#: The name by which a paper refers to that table.
latex_label: "tab:comparison"
# The suite has its own budgets, of which the name of the quality chooses one.
stop: null
output_dir: runs/compare/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    app_name: thiruwb-compare
    template: |
      thiruwb-compare runs your detectors on a frozen suite of 13 scenarios, against the stored results of tuned rivals.
      It writes comparison.csv, tables in Markdown and LaTeX, and a plot of errors against time into output_dir.

        thiruwb-compare --config-dir mine detectors=[my_net] output_dir=board
        thiruwb-compare detectors=[hybrid] scenarios=[paper,near_far] quality=full
        thiruwb-compare                                         the rivals alone

      Run the same command with the same output_dir to resume, or to add detectors or a higher quality.

      <presets: detectors,quality>
      <settings>
