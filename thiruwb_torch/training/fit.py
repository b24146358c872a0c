"""A training run in its folder."""

import contextlib
import functools
import logging
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

import torch
from lightning.pytorch import Callback, Trainer
from torch.multiprocessing.spawn import ProcessException

from thiruwb_torch._released import training as released
from thiruwb_torch._support.checks import InputError, require_flag
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch._support.files.storage import locked_folder
from thiruwb_torch._support.memory import reserve_scratch_memory
from thiruwb_torch._support.signals import on_stop_signals
from thiruwb_torch.detectors.base import Detector, require_detector
from thiruwb_torch.detectors.checkpoint import TRANSMITTER, load_into, read_checkpoint
from thiruwb_torch.detectors.copying import Copies, copied, redirected
from thiruwb_torch.simulation.batch import precision_of
from thiruwb_torch.training.callbacks import (
    AfterValidation,
    GradientNorms,
    LlrViews,
    StartRecords,
)
from thiruwb_torch.training.checkpoints import BEST, LAST, CheckpointKeeper
from thiruwb_torch.training.launching import StopOnSignal, require_picklable
from thiruwb_torch.training.module import DetectorTraining
from thiruwb_torch.training.rates import OptimizerFactory, ScheduleFactory
from thiruwb_torch.training.recipe import Recipe
from thiruwb_torch.training.resuming import resume_point
from thiruwb_torch.training.scores import validation_results
from thiruwb_torch.training.sources import Source
from thiruwb_torch.training.trainer import make_trainer

_Trained = TypeVar("_Trained", bound=Detector)
_ADAM = functools.partial(torch.optim.Adam, lr=0.03)


class TrainingInterrupted(KeyboardInterrupt):
    """What `train` raises when Ctrl-C or SIGTERM ends it.

    The same call then goes on from `last.ckpt`.

    Args:
        detector: The best detector so far.
        step: The steps that have been made.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> TrainingInterrupted(uwb.MrcRake(), 120).step
        120
    """

    def __init__(self, detector: Detector, step: int) -> None:
        super().__init__(f"training stopped at step {step}; run it again to carry on")
        self.detector = detector
        self.step = step


def train(
    scenario: Source,
    detector: _Trained,
    snr_db: float | Sequence[float] | None,
    output_dir: str | os.PathLike[str],
    *,
    recipe: Recipe = Recipe(),  # noqa: B008 (it is immutable)
    optimizer: OptimizerFactory = _ADAM,
    schedule: ScheduleFactory | None = None,
    trainer: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    after_validation: Callable[[DetectorTraining], None] | None = None,
    validation: Mapping[str, Source] | Source | None = None,
    start_from: str | os.PathLike[str] | None = None,
    copy: bool = False,
    compile: bool = False,
    config: Mapping[str, Any] | None = None,
    swept: Mapping[str, Any] | None = None,
) -> _Trained:
    """Train a detector with Lightning, or carry on from the `last.ckpt` in a folder.

    The detector is changed in place, and ends with the last weights, unless `copy` is
    set. A scenario's powers, responses and SNRs are trained too, in place, if they are
    tensors that need gradients. A folder that holds a run with other settings is
    refused.

    Args:
        scenario: What to train on: a `Scenario`; a `Mix`; a `FixedData`; a pair of a
            scenario and its own SNRs; a list of any of those, of which each batch takes
            one; or a function of a CPU generator that returns one, or returns an
            observation with its bits.
        detector: A detector. It needs parameters, unless a transmitter is trained. It
            may be wrapped in `torch.compile`.
        snr_db: Each packet's SNR is uniform from the lowest of these to the highest.
            Fixed data takes None.
        output_dir: The folder for the checkpoints, `config.yaml`, `metrics.csv` and
            TensorBoard's events.
        recipe: The batches, the validation and the loss.
        optimizer: A function of the parameters that returns an optimizer.
        schedule: A function of the optimizer that returns a schedule. It is stepped
            after each step, and a `ReduceLROnPlateau` after each validation.
        trainer: Arguments for Lightning's Trainer. Its `callbacks` and `logger` are
            added to the toolkit's, and a progress bar among them replaces the
            toolkit's.
        seed: The seed of the training's packets, and of any lazy layer's first weights.
        device: Where to compute. "auto" takes CUDA if it is present.
        after_validation: A function of the `DetectorTraining`, which runs on rank 0.
        validation: What to validate on, by name, in any form that `scenario` takes.
            Each is logged apart, and the mean of their losses chooses the best
            checkpoint. None takes other packets of `scenario`, or the same fixed data.
        start_from: A checkpoint, or the name of shipped weights, to start from. The
            optimizer starts anew.
        copy: Train a copy, and leave `detector` as it is.
        compile: Compile the detector's forward and backward passes. A warning names
            what cannot be compiled. A run may be resumed with or without it.
        config: What to record in `config.yaml` and as TensorBoard's hparams, in place
            of a description of the arguments.
        swept: The settings that tell this run from the others of a series, as in
            `{"width": 32}`. TensorBoard names the run by them, and lists them first.

    Returns:
        Another detector with the weights in `best.ckpt`. Its `trained_on["validation"]`
            has their loss and BER.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> scenario = uwb.Scenario(system=uwb.System(symbols=10))
        >>> detector = uwb.TurboDetector(uwb.SoftCancellation(), learn=True)
        >>> recipe = Recipe(batch_bits=100, views=False)
        >>> options = {"recipe": recipe, "trainer": {"max_steps": 2}}
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     best = train(scenario, detector, 8, folder, **options)
        >>> best.iterations, best.trained_on["validation"]["loss"] < 0.69
        (2, True)
    """
    folder = Path(output_dir)
    if not isinstance(swept, Mapping | None):
        raise InputError('swept must give settings their values, as in {"width": 32}')
    original = require_detector(detector)
    if require_flag("copy", copy):
        copies: Copies = {}
        detector = copied(detector, copies)
        # Any of the sources may use a parameter of the detector.
        sources = (scenario, snr_db, validation)
        scenario, snr_db, validation = redirected(sources, copies)
    if start_from is not None:
        load_into(require_detector(detector), start_from)
    are_fixed = released.began_with_fixed_transmitters([folder / LAST, folder / BEST])
    module = DetectorTraining(
        scenario,
        detector,
        snr_db,
        recipe,
        optimizer,
        schedule,
        seed,
        validation,
        compile=compile,
        _keeps_transmitters_fixed=are_fixed,
    )
    if set(original.parameters()) & set(module._transmitters.outside):
        raise InputError(
            "scenario holds a parameter of the detector, and cannot be given that of a "
            "copy; set copy=False"
        )
    # The memory stays reserved for as long as this name holds it.
    _scratch = reserve_scratch_memory()

    stopper = StopOnSignal()
    records = StartRecords(folder)
    keeper = CheckpointKeeper(folder)
    callbacks: list[Callback] = [stopper, records, keeper, GradientNorms()]
    if recipe.views:
        callbacks.append(LlrViews())
    if after_validation:
        callbacks.append(AfterValidation(after_validation))

    with _quiet_lightning(), contextlib.ExitStack() as stack:
        device = resolve_device(device)
        fitter = make_trainer(folder, device, trainer or {}, callbacks, swept)
        require_picklable(fitter, module)
        if fitter.is_global_zero:
            stack.enter_context(locked_folder(folder))
        start = resume_point(folder, module, fitter)
        keeper.conditions = start.conditions
        records.config = config or _config(module, fitter, start.conditions, start_from)
        if start.is_finished:
            _warn_of_a_finished_run(folder, start.step, fitter.max_steps)
        else:
            _fit(fitter, module, start.path, stopper)
            # Each rank may have named its own folder, but only rank 0 wrote to one.
            folder = Path(fitter.strategy.broadcast(str(folder)))
        return cast(_Trained, _outcome(folder, module))


def _config(
    module: DetectorTraining,
    fitter: Trainer,
    conditions: Mapping[str, Any],
    start_from: Any,
) -> dict[str, Any]:
    """Describe the arguments of `train`, for `config.yaml`."""
    config = module.describe()["trained_on"]
    for section, settings in conditions["fixed"].items():
        config[section] = config.get(section, {}) | settings
    config["trainer"]["max_steps"] = fitter.max_steps
    return {**config, **conditions["adjustable"], "start_from": start_from}


def _warn_of_a_finished_run(folder: Path, step: int, max_steps: int) -> None:
    limit = "trainer.max_steps" if step >= max_steps else "training.patience"
    warnings.warn(
        f"{folder} is already at step {step}, so nothing was trained; raise {limit} to "
        "go on",
        stacklevel=3,
    )


def _fit(
    fitter: Trainer,
    module: DetectorTraining,
    checkpoint: Path | None,
    stopper: StopOnSignal,
) -> None:
    """Run Lightning's loop, and pass on a spawned rank's refusal as an `InputError`."""
    was_single = precision_of(module.detector) == torch.float32
    try:
        with on_stop_signals(functools.partial(stopper.request, fitter)):
            fitter.fit(module, ckpt_path=checkpoint, weights_only=True)
    except ProcessException as error:
        # A rank that was still starting dies of the signal.
        if stopper.is_requested:
            raise KeyboardInterrupt from None
        # A spawned rank passes on only the text of its error.
        _, _, refusal = str(error).partition("checks.InputError: ")
        if refusal:
            raise InputError(refusal.strip()) from None
        raise
    finally:
        # Lightning's double precision converts the detector, and sweeps run in single.
        if was_single:
            module.float()


def _outcome(folder: Path, module: DetectorTraining) -> Detector:
    """Leave the last weights in the module, and return a detector with the best."""
    saved = [path for path in (folder / BEST, folder / LAST) if path.exists()]
    if not saved:
        # This rank is on a machine that does not see the folder.
        return module.detector
    # If one of the two checkpoints is missing, the other stands in for it.
    best_path = saved[0]
    last_path = saved[-1]

    best = _copy_with_weights(module, best_path)
    last = released.with_later_keys(read_checkpoint(last_path))
    load_into(module.detector, last_path)
    # The transmitters too end with their last values, even if other processes trained.
    for place, tensor in enumerate(module._transmitters.outside):
        tensor.detach().copy_(last["state_dict"][f"{TRANSMITTER}{place}"])

    if last["interrupted"]:
        raise TrainingInterrupted(best, last["global_step"])
    if last["best_step"] == 0:
        warnings.warn(
            f"no validation beat the start, so {BEST} holds the starting weights",
            stacklevel=3,
        )
    return best


def _copy_with_weights(module: DetectorTraining, checkpoint: Path) -> Detector:
    """Load weights into the module, and copy its detector with their validation."""
    load_into(module.detector, checkpoint)
    trained_on = module.detector.trained_on or {}
    if "validation" not in trained_on:
        results = validation_results(module.validation_metrics())
        module.detector.trained_on = trained_on | {"validation": results}
    return copied(module.detector)


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Leave out Lightning's tips and its lines about the hardware."""
    loggers = map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))
    levels = {logger: logger.level for logger in loggers}
    for logger, level in levels.items():
        if level == logging.INFO:
            logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            # Lightning uses a class that torch has deprecated.
            warnings.filterwarnings("ignore", ".*LeafSpec.*")
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
