"""The callbacks that record a run: its settings, its LLRs, and what a user adds."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, cast

import torch
import yaml
from lightning.pytorch import Callback, LightningModule, Trainer
from torch.optim import Optimizer

from thiruwb_torch._support.files.storage import atomic_write
from thiruwb_torch._support.settings import as_json, flattened
from thiruwb_torch.evaluation.fixed_data import FixedData
from thiruwb_torch.evaluation.inspection import Inspection, inspect_llrs
from thiruwb_torch.reports.channel_plot import write_channel_plot
from thiruwb_torch.reports.events import folder_names
from thiruwb_torch.reports.llr_views import log_training_views
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import Scenario
from thiruwb_torch.training.logs import EventLog, MetricsTable, as_hparam
from thiruwb_torch.training.module import DetectorTraining
from thiruwb_torch.training.sources import as_numbers

CONFIG_FILE = "config.yaml"
_MOST_VIEWED_BITS = 20_000


class StartRecords(Callback):
    """Writes a run's settings, and drops what was logged after its checkpoint."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.config: Mapping[str, Any] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        self._drop_later_steps(trainer)
        self._write_settings(trainer)
        scenario = cast(DetectorTraining, pl_module).scenario
        if isinstance(scenario, Scenario):
            write_channel_plot(scenario.channel, self._folder)

    def _drop_later_steps(self, trainer: Trainer) -> None:
        events, table = cast(tuple[EventLog, MetricsTable], trainer.loggers[:2])
        # A run that starts anew keeps nothing, not even step 0.
        last_kept = trainer.global_step if trainer.global_step > 0 else -1
        events.experiment.forget(last_kept + 1)
        table.keep_up_to(last_kept)

    def _write_settings(self, trainer: Trainer) -> None:
        config = as_json(self.config)
        text = yaml.safe_dump(config, allow_unicode=True, sort_keys=False)
        with atomic_write(self._folder / CONFIG_FILE) as file:
            file.write(text.encode())
        # A key that ends in two underscores describes code, and is no setting.
        hparams = {
            key: as_hparam(value)
            for key, value in flattened(config)
            if not key.endswith("__")
        }
        for logger in trainer.loggers:
            logger.log_hyperparams(hparams)


class GradientNorms(Callback):
    """Logs the norm of each step's gradient, before it is clipped.

    TensorBoard also gets each parameter's, in the steps before a validation.
    """

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer
    ) -> None:
        norms = {
            name: torch.linalg.vector_norm(parameter.grad).float()
            for name, parameter in pl_module.named_parameters()
            if parameter.grad is not None
        }
        total = torch.linalg.vector_norm(torch.stack(list(norms.values())))
        pl_module.log("train/gradient_norm", total, batch_size=1)

        step = trainer.global_step + 1
        period = cast(DetectorTraining, pl_module).recipe.validate_every
        if step % period == 0 or step == trainer.max_steps:
            tags = folder_names(norms)
            by_tag = {
                f"gradient_norm/{tags[name]}": float(norms[name]) for name in norms
            }
            trainer.loggers[0].log_metrics(by_tag, step)


class LlrViews(Callback):
    """Logs the views of the LLRs, at the start and at each validation."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step == 0:
            self.on_validation_end(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            inspection = _inspect_the_first_set(cast(DetectorTraining, pl_module))
            writer = cast(EventLog, trainer.logger).experiment
            log_training_views(writer, inspection, trainer.global_step)


def _inspect_the_first_set(module: DetectorTraining) -> Inspection:
    """Inspect the LLRs on the first validation set, at the middle of its SNRs."""
    first_set = next(iter(module._sets.values()))
    batch = module._batch(first_set, "validation", 0)
    bits = min(batch.bits, _MOST_VIEWED_BITS)
    options: dict[str, Any] = {"seed": batch.seed, "device": module.device}
    # A search at each validation would slow the training down.
    options["optimum_width"] = 0
    with batch.seeded_globally():
        origin = batch.origin()
        if isinstance(origin, FixedData):
            return inspect_llrs(origin, module.detector, bits=bits, **options)
        scenario = origin.scenario
        snr_db = sum(as_numbers(origin.snr_range)) / 2
        # A batch counts the bits of all users, and an inspection only the scored ones.
        scored_bits = bits * Plan(scenario).scored_users // scenario.system.users
        return inspect_llrs(
            scenario, module.detector, snr_db, bits=max(1, scored_bits), **options
        )


class AfterValidation(Callback):
    """Calls a user's function on rank 0, after each validation."""

    def __init__(self, function: Callable[[DetectorTraining], None]) -> None:
        self._function = function

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and isinstance(pl_module, DetectorTraining):
            self._function(pl_module)
