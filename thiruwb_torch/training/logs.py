"""What a training folder records beside its checkpoints: its settings, `metrics.csv` and TensorBoard's events."""

import csv
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import yaml
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.loggers.logger import rank_zero_experiment
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from torch.utils.tensorboard.summary import hparams

from thiruwb_torch._support.files.events import DirectWriter
from thiruwb_torch._support.files.storage import atomic_write, replace_patiently
from thiruwb_torch._support.settings import as_json, flattened
from thiruwb_torch.evaluation.fixed_data import FixedData
from thiruwb_torch.evaluation.inspection import inspect_llrs
from thiruwb_torch.reports.channel_plot import write_channel_plot
from thiruwb_torch.reports.llr_views import log_training_views
from thiruwb_torch.reports.tables import append_csv, write_csv
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import Scenario
from thiruwb_torch.training.module import DetectorTraining
from thiruwb_torch.training.sources import as_numbers

METRICS_FILE, CONFIG_FILE = "metrics.csv", "config.yaml"
_COMPARED = ("validation/best_loss", "validation/loss", "validation/ber")
_FIRST = ("optimizer.lr", "seed", "trainer.max_steps", "training.batch_bits", "training.loss")
_MOST_VIEWED_BITS = 20_000


class EventLog(TensorBoardLogger):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder, name="tensorboard", version="", default_hp_metric=False)
        self._writer: DirectWriter | None = None

    @property
    @rank_zero_experiment
    def experiment(self) -> Any:
        if self._writer is None:
            self._writer = DirectWriter(self.log_dir)
        return self._writer

    @rank_zero_only
    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        """Lightning's own would log a value of each metric too."""
        experiment, *session = hparams(dict(params), dict.fromkeys(_COMPARED, 0))
        plugin = experiment.value[0].metadata.plugin_data
        content = HParamsPluginData.FromString(plugin.content)
        # The dashboard opens with five columns, and takes those first that are said to differ between the runs.
        for column in content.experiment.hparam_infos:
            column.differs = column.name in _FIRST
        plugin.content = content.SerializeToString()
        for summary in (experiment, *session):
            self.experiment.add_summary(summary)

    def save(self) -> None:
        """The settings are in config.yaml."""


class MetricsTable(Logger):
    """A line for each logged step, and a column for each metric."""

    name, version = "metrics", ""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._path, self._written = folder / METRICS_FILE, 0
        self._rows: dict[int, dict[str, Any]] = {}
        self._columns = {"step": ""}

    def keep_up_to(self, last_step: int) -> None:
        """Take over the lines of the steps that a checkpoint holds."""
        if not self._path.exists():
            return
        try:
            rows = _read_rows(self._path, last_step)
        except (ValueError, csv.Error):
            kept = self._path.with_name(f"metrics.{int(self._path.stat().st_mtime)}.csv")
            replace_patiently(self._path, kept)
            warnings.warn(
                f"{self._path} is not as training wrote it, so it starts anew; the old one is {kept.name}", stacklevel=1
            )
            return
        for row in rows:
            self.log_metrics(row, int(row.pop("step")))

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The settings are in config.yaml."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        step = step or 0
        if not metrics.keys() <= self._columns.keys() or (step in self._rows and self._written == len(self._rows)):
            self._written = 0
        self._columns |= dict.fromkeys(metrics, "")
        self._rows.setdefault(step, {"step": step}).update(metrics)

    @rank_zero_only
    def write(self) -> None:
        columns = dict.fromkeys(
            sorted(self._columns, key=lambda name: (name.startswith("learned_"), name != "step", name)), ""
        )
        rows = [columns | row for row in list(self._rows.values())[self._written :]]
        if rows:
            (append_csv if self._written else write_csv)(self._path, rows)
        self._written = len(self._rows)


def _read_rows(path: Path, last_step: int) -> list[dict[str, float]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, *lines = filter(None, csv.reader(file))
    if header[0] != "step":
        raise ValueError("the first column is not the step")
    # Only the lines after the checkpoint can be unfinished.
    return [
        {name: float(cell) for name, cell in zip(header, line, strict=True) if cell}
        for line in lines
        if float(line[0]) <= last_step and (line is not lines[-1] or len(line) == len(header))
    ]


class Records(Callback):
    """Writes the settings, and drops what an earlier run logged after the checkpoint that this one starts from."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.config: Mapping[str, Any] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        events, table = cast(tuple[EventLog, MetricsTable], trainer.loggers[:2])
        last_kept, config = trainer.global_step or -1, as_json(self.config)
        events.experiment.forget(last_kept + 1)
        table.keep_up_to(last_kept)
        with atomic_write(self._folder / CONFIG_FILE) as file:
            file.write(yaml.safe_dump(config, allow_unicode=True, sort_keys=False).encode())
        settings = {key: _as_cell(value) for key, value in flattened(config) if not key.endswith("__")}
        for logger in trainer.loggers:
            logger.log_hyperparams(settings)
        if isinstance(scenario := cast(DetectorTraining, pl_module).scenario, Scenario):
            write_channel_plot(scenario.channel, self._folder)


def _as_cell(value: Any) -> Any:
    return value if isinstance(value, int | float | str) else json.dumps(value)[:200]


class LlrViews(Callback):
    """Logs the views of the first validation set, at the start and at each validation."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.global_step:
            self.on_validation_end(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = cast(DetectorTraining, pl_module)
        if not trainer.is_global_zero:
            return
        draw = module._draw(next(iter(module._sets.values())), "validation", 0)
        with draw.seeded():
            origin, bits = draw.origin(), min(draw.bits, _MOST_VIEWED_BITS)
            options: dict[str, Any] = {"seed": draw.seed, "device": module.device}
            if isinstance(origin, FixedData):
                inspection = inspect_llrs(origin, module.detector, bits=bits, **options)
            else:
                scenario, snr_db = origin.scenario, sum(as_numbers(origin.snr_range)) / 2
                bits = max(1, bits * Plan(scenario).scored_users // scenario.system.users)
                inspection = inspect_llrs(scenario, module.detector, snr_db, bits=bits, **options)
        log_training_views(cast(EventLog, trainer.logger).experiment, inspection, trainer.global_step)
