"""thiruwb-plot: stored runs, drawn again. It does not import torch."""

from pathlib import Path

from thiruwb_torch._support.checks import InputError, require_flag
from thiruwb_torch._support.files.storage import locked_folder, require_absent
from thiruwb_torch.cli.console import say
from thiruwb_torch.cli.launch import Config, require_known_keys
from thiruwb_torch.evaluation.results import Results
from thiruwb_torch.evaluation.seeds import average
from thiruwb_torch.reports.ber_plot import plot_ber
from thiruwb_torch.reports.runs import Runs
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
    runs = _runs(config)
    options = {key: config[key] for key in _OPTIONS if key in config}
    # Mistakes are found before a folder is made.
    plot_ber(runs, **options)

    written = list(_FILES)
    with locked_folder(folder):
        require_absent(folder, "results.json")
        plot_ber(runs, [folder / name for name in _FILES], **options)
        if isinstance(runs, Results):
            write_csv(folder / "average.csv", result_rows(runs))
            written.append("average.csv")
    say(f"{', '.join(written)} are in {folder}")


def _runs(config: Config) -> Runs:
    """Return the folders to draw, by name if they have names, or their averages."""
    paths = _texts(config["runs"])
    names = _texts(config["names"] or [])
    if names and len(set(names)) != len(paths):
        raise InputError(f"names must have a different one for each of the {len(paths)} runs")
    is_averaged = require_flag("average", config["average"])
    if not names:
        return average(paths) if is_averaged else paths
    named = dict(zip(names, paths, strict=True))
    return {name: average(path) for name, path in named.items()} if is_averaged else named


def _texts(setting: object) -> list[str]:
    """Return a setting that is one value or a list of them as a list of texts."""
    values = setting if isinstance(setting, list) else [setting]
    return list(map(str, values))
