"""thiruwb-plot: stored runs, drawn again. It does not import torch."""

from pathlib import Path

from thiruwb_torch._support.checks import InputError, require_flag
from thiruwb_torch._support.files.storage import locked_folder, require_absent
from thiruwb_torch.cli.console import say
from thiruwb_torch.cli.launch import Config, require_known_keys
from thiruwb_torch.evaluation.seeds import average
from thiruwb_torch.reports.ber_plot import plot_ber
from thiruwb_torch.reports.curves import Runs
from thiruwb_torch.reports.sweep_files import result_rows
from thiruwb_torch.reports.tables import write_csv

_OPTIONS = (
    "curves",
    "iterations",
    "labels",
    "x",
    "metric",
    "xlim",
    "ylim",
    "title",
    "size",
    "colours",
    "markers",
    "legend",
)
_FILES = ("ber.pdf", "ber.png", "ber.mat", "ber.dat")


def command(config: Config, folder: Path) -> None:
    require_known_keys(config, (*_OPTIONS, "runs", "names", "average", "output_dir"))
    paths, names = (
        [str(x) for x in (v if isinstance(v, list) else [v])] for v in (config["runs"], config["names"] or [])
    )
    if names and len(set(names)) != len(paths):
        raise InputError(f"names must have a different one for each of the {len(paths)} runs")
    runs: Runs = dict(zip(names, paths, strict=True)) if names else paths
    options, mean = {key: config[key] for key in _OPTIONS if key in config}, None
    if require_flag("average", config["average"]):
        runs = (
            {name: average(path) for name, path in zip(names, paths, strict=True)}
            if names
            else (mean := average(paths))
        )
    # Mistakes are found before a folder is made.
    plot_ber(runs, **options)
    with locked_folder(folder):
        require_absent(folder, "results.json")
        plot_ber(runs, [folder / name for name in _FILES], **options)
        if mean is not None:
            write_csv(folder / "average.csv", result_rows(mean))
    say(f"{', '.join(_FILES + ('average.csv',) * (mean is not None))} are in {folder}")
