"""The two loggers of a training folder: TensorBoard's events, and `metrics.csv`."""

import csv
import json
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.loggers.logger import rank_zero_experiment
from lightning.pytorch.utilities import rank_zero_only

from thiruwb_torch._support.files.storage import replace_patiently
from thiruwb_torch.reports.tables import append_csv, write_csv

# TensorBoard is imported where it is used, so that `DetectorTraining` does without it.
if TYPE_CHECKING:
    from thiruwb_torch._support.files.events import DirectWriter

METRICS_FILE = "metrics.csv"
_EVENTS = "tensorboard"
_EVENT_FILES = "events.out.tfevents.*"
_LONGEST_NAME = 120
_LONGEST_HPARAM = 200
# The metrics by which TensorBoard's dashboard of hparams compares runs.
_COMPARED_METRICS = ("validation/best_loss", "validation/loss", "validation/ber")
# The dashboard opens with so many columns: the swept settings, and then the main ones.
_COLUMNS = 5
_MAIN_SETTINGS = (
    "optimizer.lr",
    "seed",
    "trainer.max_steps",
    "training.batch_bits",
    "training.loss",
)


class EventLog(TensorBoardLogger):
    """Logs for TensorBoard through a `DirectWriter`, which never needs flushing.

    `swept` holds the settings that tell this run from the others of its series.
    """

    def __init__(self, folder: Path, swept: Mapping[str, Any]) -> None:
        subfolder = _events_subfolder(folder / _EVENTS, swept)
        super().__init__(folder, _EVENTS, subfolder, default_hp_metric=False)
        self._swept = {key: as_hparam(value) for key, value in swept.items()}
        self._writer: DirectWriter | None = None

    @property
    @rank_zero_experiment
    def experiment(self) -> Any:
        from thiruwb_torch._support.files.events import DirectWriter

        if self._writer is None:
            self._writer = DirectWriter(self.log_dir)
        return self._writer

    @rank_zero_only
    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        """Log the settings. Lightning's method would log a value of each metric too."""
        from torch.utils.tensorboard.summary import hparams

        metrics = dict.fromkeys(_COMPARED_METRICS, 0)
        settings = self._swept | dict(params)
        experiment, session_start, session_end = hparams(settings, metrics)
        first = list(dict.fromkeys([*self._swept, *_MAIN_SETTINGS]))
        _choose_first_columns(experiment, first[: max(_COLUMNS, len(self._swept))])
        for summary in (experiment, session_start, session_end):
            self.experiment.add_summary(summary)

    def save(self) -> None:
        """Write no hparams.yaml, as the settings are in config.yaml."""


def as_hparam(value: Any) -> int | float | str:
    """Return a setting as a number or a text, which is all that hparams can be."""
    if isinstance(value, int | float | str):
        return value
    return json.dumps(value, default=str)[:_LONGEST_HPARAM]


def _events_subfolder(root: Path, swept: Mapping[str, Any]) -> str:
    """Return the subfolder for a run's events, after which TensorBoard names the run.

    A run that is resumed stays where it began, so that its curves stay whole.
    """
    earlier = [*root.glob(_EVENT_FILES), *root.glob(f"*=*/{_EVENT_FILES}")]
    if earlier:
        return "" if earlier[0].parent == root else earlier[0].parent.name
    name = ",".join(f"{key}={value}" for key, value in swept.items())
    return re.sub(r"[^\w=,.+\[\]-]+", "_", name, flags=re.ASCII)[:_LONGEST_NAME]


def _choose_first_columns(experiment: Any, first: list[str]) -> None:
    """Edit the summary of an experiment, so that some settings are shown first.

    The dashboard prefers the columns that are said to differ between the runs.
    """
    from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

    plugin = experiment.value[0].metadata.plugin_data
    content = HParamsPluginData.FromString(plugin.content)
    for column in content.experiment.hparam_infos:
        column.differs = column.name in first
    plugin.content = content.SerializeToString()


class MetricsTable(Logger):
    """Keeps `metrics.csv`, with a row for each step and a column for each metric."""

    name = "metrics"
    version = ""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._path = folder / METRICS_FILE
        self._rows: dict[int, dict[str, Any]] = {}
        self._columns = {"step"}
        # How many rows the file holds in their final form. At 0 it is written anew.
        self._rows_written = 0

    def keep_up_to(self, last_step: int) -> None:
        """Take over the file's rows for the steps that a checkpoint holds."""
        if not self._path.exists():
            return
        try:
            rows = _read_rows(self._path, last_step)
        except (ValueError, csv.Error):
            self._set_the_file_aside()
            return
        for row in rows:
            step = int(row.pop("step"))
            self.log_metrics(row, step)

    def _set_the_file_aside(self) -> None:
        modified = int(self._path.stat().st_mtime)
        kept = self._path.with_name(f"metrics.{modified}.csv")
        replace_patiently(self._path, kept)
        warnings.warn(
            f"{self._path} is not as training wrote it, so it starts anew; the old one "
            f"is {kept.name}",
            stacklevel=1,
        )

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """Log nothing, as the settings are in config.yaml."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        step = step or 0
        adds_a_column = not self._columns.issuperset(metrics)
        is_all_written = self._rows_written == len(self._rows)
        changes_a_written_row = step in self._rows and is_all_written
        if adds_a_column or changes_a_written_row:
            self._rows_written = 0
        self._columns.update(metrics)
        self._rows.setdefault(step, {"step": step}).update(metrics)

    @rank_zero_only
    def write(self) -> None:
        """Bring the file up to date, by appending to it where that is enough."""
        empty_row = dict.fromkeys(sorted(self._columns, key=_column_order), "")
        unwritten = list(self._rows.values())[self._rows_written :]
        rows = [empty_row | row for row in unwritten]
        if rows and self._rows_written:
            append_csv(self._path, rows)
        elif rows:
            write_csv(self._path, rows)
        self._rows_written = len(self._rows)


def _column_order(name: str) -> tuple[int, str]:
    """Sort the step first and the learned values last, and otherwise by name."""
    if name == "step":
        return 0, name
    if name.startswith("learned_"):
        return 2, name
    return 1, name


def _read_rows(path: Path, last_step: int) -> list[dict[str, float]]:
    """Return the rows of a `metrics.csv` up to a step, without their empty cells."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, *lines = (line for line in csv.reader(file) if line)
    if header[0] != "step":
        raise ValueError("the first column is not the step")
    rows = []
    for line in lines:
        # A run that was killed may have left its last line unfinished.
        is_unfinished = line is lines[-1] and len(line) != len(header)
        if float(line[0]) <= last_step and not is_unfinished:
            cells = zip(header, line, strict=True)
            rows.append({name: float(cell) for name, cell in cells if cell})
    return rows
