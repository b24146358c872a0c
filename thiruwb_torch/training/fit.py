"""A training run in its folder."""

import contextlib
import functools
import logging
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import torch
from lightning.pytorch import Callback, Trainer
from torch.multiprocessing.spawn import ProcessException

from thiruwb_torch._released.training import began_with_fixed_transmitters
from thiruwb_torch._support.checks import InputError, require_flag
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch._support.files.storage import locked_folder
from thiruwb_torch._support.memory import reserve_scratch_memory
from thiruwb_torch._support.signals import on_stop_signals
from thiruwb_torch.detectors.base import Detector, require_detector
from thiruwb_torch.detectors.checkpoint import TRANSMITTER, load_into, read_checkpoint
from thiruwb_torch.detectors.copying import Copies, copied, redirected
from thiruwb_torch.simulation.batch import precision_of
from thiruwb_torch.training.checkpoints import BEST, LAST, Keeper
from thiruwb_torch.training.launching import StopOnSignal, require_picklable
from thiruwb_torch.training.logs import LlrViews, Records
from thiruwb_torch.training.module import DetectorTraining, validation_results
from thiruwb_torch.training.rates import OptimizerFactory, ScheduleFactory
from thiruwb_torch.training.recipe import Recipe
from thiruwb_torch.training.resuming import resume_point
from thiruwb_torch.training.sources import Source
from thiruwb_torch.training.trainer import AfterValidation, make_trainer

_Trained = TypeVar("_Trained", bound=Detector)
_ADAM = functools.partial(torch.optim.Adam, lr=0.03)


class TrainingInterrupted(KeyboardInterrupt):
    """What `train` raises when Ctrl-C or SIGTERM ends it. The same call then goes on from `last.ckpt`.

    Args:
        detector: The best so far.
        step: The steps that have been made.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> TrainingInterrupted(uwb.MrcRake(), 120).step
        120
    """

    def __init__(self, detector: Detector, step: int) -> None:
        super().__init__(f"training stopped at step {step}; run it again to carry on")
        self.detector, self.step = detector, step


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
    config: Mapping[str, Any] | None = None,
) -> _Trained:
    """Train a detector with Lightning, or carry on from the `last.ckpt` in a folder.

    The detector is changed in place, and ends with the last weights, unless `copy` is
    set. A scenario's powers, responses and SNRs are trained too, in place, if they are
    tensors that need gradients. A folder that holds a run with other settings is refused.

    Args:
        scenario: What to train on: a `Scenario`; a `Mix`; a `FixedData`; a pair of a scenario and its own SNRs; a list
            of any of those, of which each batch takes one; or a function of a CPU generator that returns one, or
            returns an observation with its bits.
        detector: A detector with parameters. It may be wrapped in `torch.compile`.
        snr_db: Each packet's SNR is uniform from the lowest of these to the highest. Fixed data takes None.
        output_dir: The folder for the checkpoints, `config.yaml`, `metrics.csv` and TensorBoard's events.
        recipe: The batches, the validation and the loss.
        optimizer: A function of the parameters that returns an optimizer.
        schedule: A function of the optimizer that returns a schedule. It is stepped after each step, and a
            `ReduceLROnPlateau` after each validation.
        trainer: Arguments for Lightning's Trainer. Its `callbacks` and `logger` are added to the toolkit's, and a
            progress bar among them replaces the toolkit's.
        seed: The seed of the training's packets.
        device: Where to compute. "auto" takes CUDA if it is present.
        after_validation: A function of the `DetectorTraining`, which runs on rank 0.
        validation: What to validate on, by name, in any form that `scenario` takes. Each is logged apart, and the mean
            of their losses chooses the best checkpoint. None takes other packets of `scenario`, or the same fixed data.
        start_from: A checkpoint, or the name of shipped weights, to start from. The optimizer starts anew.
        copy: Train a copy, and leave `detector` as it is.
        config: What to record in `config.yaml` and as TensorBoard's hparams, in place of a description of the
            arguments.

    Returns:
        Another detector with the weights in `best.ckpt`. Its `trained_on["validation"]` has their loss and BER.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> scenario = uwb.Scenario(system=uwb.System(symbols=10))
        >>> detector = uwb.TurboDetector(uwb.SoftCancellation(), learn=True)
        >>> recipe = Recipe(batch_bits=100, views=False)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     best = train(scenario, detector, 8, folder, recipe=recipe, trainer={"max_steps": 2})
        >>> best.iterations, best.trained_on["validation"]["loss"] < 0.69
        (2, True)
    """
    original = require_detector(detector)
    if require_flag("copy", copy):
        copies: Copies = {}
        detector = copied(detector, copies)
        # A scenario function may use a parameter of the detector.
        scenario = redirected(scenario, copies) if isinstance(scenario, FunctionType) else scenario
    if start_from is not None:
        load_into(require_detector(detector), start_from)
    folder = Path(output_dir)
    are_fixed = began_with_fixed_transmitters([folder / LAST, folder / BEST])
    module = DetectorTraining(
        scenario, detector, snr_db, recipe, optimizer, schedule, seed, validation, _keeps_transmitters_fixed=are_fixed
    )
    if set(original.parameters()) & set(module._transmitters.outside):
        raise InputError(
            "scenario holds a parameter of the detector, and cannot be given that of a copy; set copy=False"
        )
    stopper, _scratch = StopOnSignal(), reserve_scratch_memory()
    keeper, records = Keeper(folder), Records(folder)
    ours: list[Callback] = [stopper, records, keeper, *[LlrViews()] * recipe.views]
    ours += [AfterValidation(after_validation)] if after_validation else []
    with _quiet_lightning(), contextlib.ExitStack() as stack:
        fitter = make_trainer(folder, resolve_device(device), trainer or {}, ours)
        require_picklable(fitter, module)
        if fitter.is_global_zero:
            stack.enter_context(locked_folder(folder))
        point = resume_point(folder, module, fitter)
        keeper.conditions = point.conditions
        records.config = config or _described(module, fitter, point.conditions, start_from)
        if point.is_finished:
            more = "trainer.max_steps" if point.step >= fitter.max_steps else "training.patience"
            warnings.warn(
                f"{folder} is already at step {point.step}, so nothing was trained; raise {more} to go on", stacklevel=2
            )
        else:
            _fit(fitter, module, point.path, stopper)
            folder = Path(fitter.strategy.broadcast(str(folder)))
        return cast(_Trained, _outcome(folder, module))


def _fit(fitter: Trainer, module: DetectorTraining, checkpoint: Path | None, stopper: StopOnSignal) -> None:
    was_single = precision_of(module.detector) == torch.float32
    try:
        with on_stop_signals(functools.partial(stopper.request, fitter)):
            fitter.fit(module, ckpt_path=checkpoint, weights_only=True)
    except ProcessException as error:
        # A spawned rank passes on only the text of its error. One that was still starting dies of the signal.
        if stopper.is_requested:
            raise KeyboardInterrupt from None
        if refusal := str(error).partition("checks.InputError: ")[2]:
            raise InputError(refusal.strip()) from None
        raise
    finally:
        # Lightning's double precision converts the detector, and sweeps run in single.
        if was_single:
            module.float()


def _outcome(folder: Path, module: DetectorTraining) -> Detector:
    """Leave the last weights in the module's detector, and return another with the best."""
    saved = [path for path in (folder / BEST, folder / LAST) if path.exists()]
    if not saved:
        # This rank is on a machine that does not see the folder.
        return module.detector
    load_into(module.detector, saved[0])
    if "validation" not in (known := module.detector.trained_on or {}):
        module.detector.trained_on = known | {"validation": validation_results(module.validation_metrics())}
    best, last = copied(module.detector), read_checkpoint(saved[-1])
    load_into(module.detector, saved[-1])
    # The transmitters too end with their last values, also if other processes trained them.
    for place, values in enumerate(module._transmitters.outside):
        values.detach().copy_(last["state_dict"][f"{TRANSMITTER}{place}"])
    if last.get("interrupted"):
        raise TrainingInterrupted(best, last["global_step"])
    if last.get("best_step") == 0:
        warnings.warn(f"no validation beat the start, so {BEST} holds the starting weights", stacklevel=3)
    return best


def _described(
    module: DetectorTraining, fitter: Trainer, conditions: Mapping[str, Any], start_from: Any
) -> dict[str, Any]:
    described, fixed = module.describe()["trained_on"], conditions["fixed"]
    described |= {key: described.get(key, {}) | fixed[key] for key in fixed}
    described["trainer"] |= {"max_steps": fitter.max_steps}
    return {**described, **conditions["adjustable"], "start_from": start_from}


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Leave out Lightning's tips and its lines about the hardware."""
    levels = {logger: logger.level for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    for logger, level in levels.items():
        logger.setLevel(logging.WARNING if level == logging.INFO else level)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*LeafSpec.*")
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
