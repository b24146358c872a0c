"""One progress bar for a whole run, which shows in a terminal and in a notebook."""

import sys
from typing import Any, TextIO

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from thiruwb_torch.training.module import DetectorTraining

# The metrics that stand beside the bar, and their names there.
_SHOWN = {"train/loss": "loss", "validation/loss": "validation"}


def is_watched() -> bool:
    """Return whether someone sees the output as it comes. In a log a bar is noise."""
    return _is_in_a_notebook() or sys.stderr.isatty()


def _is_in_a_notebook() -> bool:
    return "ipykernel" in type(sys.stdout).__module__


def _stream() -> TextIO:
    # A notebook shows the error stream in red.
    return sys.stdout if _is_in_a_notebook() else sys.stderr


class StepBar(ProgressBar):
    """Counts a run's steps. Lightning's own bars would start anew at each epoch."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: Any = None
        self._is_enabled = True

    def enable(self) -> None:
        self._is_enabled = True

    def disable(self) -> None:
        self._is_enabled = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = tqdm(
            total=trainer.max_steps,
            initial=trainer.global_step,
            unit="step",
            file=_stream(),
            mininterval=0.5,
            disable=not self._is_enabled,
        )

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any
    ) -> None:
        self._update(trainer)
        if self._is_enabled and isinstance(pl_module, DetectorTraining):
            pl_module._offer_compile_hint(self._write)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._update(trainer)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    on_exception = on_train_end

    def _write(self, text: str) -> None:
        tqdm.write(text, file=_stream())

    def _update(self, trainer: Trainer) -> None:
        metrics = trainer.callback_metrics
        shown = {
            name: f"{float(metrics[key]):.3g}"
            for key, name in _SHOWN.items()
            if key in metrics
        }
        self._bar.set_postfix(shown | trainer.progress_bar_metrics, refresh=False)
        self._bar.update(trainer.global_step - self._bar.n)
