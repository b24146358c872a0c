"""The LightningModule, which connects a detector and its batches to Lightning's hooks.

Its data loaders yield only indices. Packets are made on the device, seeded by index.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from thiruwb_torch._released import training as released
from thiruwb_torch._support.checks import InputError, require_flag, require_integer
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch.detectors.base import Detector, require_detector
from thiruwb_torch.detectors.checkpoint import (
    VERSION,
    as_listed,
    checkpoint_header,
    stored_coverage,
)
from thiruwb_torch.detectors.coverage import Coverage, joined_coverage
from thiruwb_torch.detectors.needs import Needs, needs_of_all
from thiruwb_torch.detectors.search.no_gradient import no_gradient_error
from thiruwb_torch.evaluation.compile_hint import Say
from thiruwb_torch.evaluation.compiler import Compiler
from thiruwb_torch.evaluation.fixed_data import FixedData, batch_of
from thiruwb_torch.simulation.batch import Batch
from thiruwb_torch.simulation.packets import Packets
from thiruwb_torch.simulation.receivers import needs_of
from thiruwb_torch.simulation.rehearsal import evaluating
from thiruwb_torch.simulation.scenario import Scenario
from thiruwb_torch.training.batches import (
    SeededBatch,
    coverage_at,
    require_full_precision,
    require_room_for_a_batch,
)
from thiruwb_torch.training.compiled import CompiledTraining
from thiruwb_torch.training.gradients import (
    reaching_every_parameter,
    require_a_gradient,
    require_finite_gradients,
)
from thiruwb_torch.training.lightning_internals import resume_with_a_new_epoch
from thiruwb_torch.training.losses import Loss, as_loss, with_calibration_penalty
from thiruwb_torch.training.rates import (
    OptimizerFactory,
    ScheduleFactory,
    advance,
    build_optimizer,
    build_schedule,
    replace_schedule_in,
)
from thiruwb_torch.training.recipe import Recipe
from thiruwb_torch.training.scores import (
    learned_metrics,
    metrics_of_sets,
    pooled,
    score_batch,
    validation_results,
)
from thiruwb_torch.training.sources import (
    Origin,
    Source,
    as_numbers,
    as_snr_range,
    batches_of_sets,
    describe_data,
    examples_of,
    rehearse_with,
    require_to_work,
    validation_sets,
)
from thiruwb_torch.training.transmitters import (
    Transmitters,
    announce,
    as_module,
    find_transmitters,
    require_known_transmitters,
)

# The settings of a recipe that are part of a run's description.
_DESCRIBED_SETTINGS = ("batch_bits", "validation_batches", "validate_every", "loss")


class DetectorTraining(LightningModule):
    """The LightningModule behind `train`, for a `Trainer` of your own.

    It needs no data loaders.

    Args:
        scenario: What to train on, as in `train`.
        detector: A detector. It needs parameters, unless a transmitter is trained.
        snr_db: Each packet's SNR is uniform from the lowest of these to the highest.
        recipe: The batches, the validation and the loss.
        optimizer: A function of the parameters that returns an optimizer.
        schedule: A function of the optimizer that returns a schedule, as in `train`.
        seed: The seed of the training's packets.
        validation: What to validate on, by name, as in `train`.
        compile: Compile the detector's forward and backward passes, as in `train`.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> scenario = uwb.Scenario(system=uwb.System(symbols=10))
        >>> detector = uwb.TurboDetector(uwb.SoftCancellation(), learn=True)
        >>> adam = torch.optim.Adam
        >>> module = DetectorTraining(scenario, detector, [6, 10], Recipe(), adam)
        >>> module.validation_loss() < 0.69
        True
    """

    _loss: Loss
    # The detector, in the wrapper of torch.compile if it came in one.
    _as_given: Detector

    def __init__(
        self,
        scenario: Source,
        detector: Detector,
        snr_db: float | Sequence[float] | None,
        recipe: Recipe,
        optimizer: OptimizerFactory,
        schedule: ScheduleFactory | None = None,
        seed: int = 0,
        validation: Mapping[str, Source] | Source | None = None,
        *,
        compile: bool = False,
        _keeps_transmitters_fixed: bool = False,
    ) -> None:
        super().__init__()
        self.scenario = scenario
        self.detector = require_detector(detector)
        if not self.detector._has_gradient:
            raise no_gradient_error(type(self.detector).__name__)
        if not isinstance(recipe, Recipe):
            raise InputError(f"recipe must be a Recipe, not {recipe!r:.60}")
        self.recipe = recipe
        self.snr_range = None if snr_db is None else as_snr_range(snr_db)
        self.seed = require_integer("seed", seed, minimum=0)
        self._is_to_compile = require_flag("compile", compile)
        # It is there only during a fit.
        self._compiled: CompiledTraining | None = None
        self._optimizer = optimizer
        self._schedule = schedule
        self._sets = validation_sets(validation, scenario)
        # Assigned as attributes, modules would become part of the state.
        vars(self).update(_loss=as_loss(recipe.loss), _as_given=detector)

        # The data is described before any draw can change a cache or a counter in it.
        own_sets = None if validation is None else self._sets
        self._described = describe_data(scenario, own_sets)
        require_to_work(self._sources(), self.snr_range, self.detector)
        self._found_values = rehearse_with(
            scenario, self.snr_range, self.detector, self.seed
        )

        self._transmitters = find_transmitters(scenario, self.snr_range, self.detector)
        if _keeps_transmitters_fixed and self._transmitters.are_trained:
            released.warn_of_fixed_transmitters()
            self._transmitters = Transmitters(are_held_fixed=True)
        if self._transmitters.are_trained:
            # As parameters, the scenario's tensors are optimised, shared and stored.
            self.transmitter = as_module(self._transmitters.outside)
            trained = (self.detector, *self.parameters())
            self._described = describe_data(scenario, own_sets, trained)
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise InputError(
                "detector has nothing to learn; give it parameters, or an iterative "
                "one learn=true"
            )

        self._described["detector"] = describe(self.detector, learned=False)
        self._described["training"] = {
            key: describe(getattr(recipe, key)) for key in _DESCRIBED_SETTINGS
        }

        self._warned_of_rate = False
        # A schedule that is stepped here, after each validation, and not by Lightning.
        self._plateau: ReduceLROnPlateau | None = None
        # The loss and BER of each batch of the present step.
        self._accumulated: list[Tensor] = []
        # The scores of each batch of the present validation, with its set's name.
        self._validated: list[tuple[str, Tensor]] = []
        # The ranges of the settings that training has met.
        self._coverage: Coverage = {}
        # The loss at each regular validation, from which a schedule is replayed.
        self._history: list[float] = []
        # The step of the latest validation, and its metrics.
        self._latest: tuple[int, dict[str, float]] = (-1, {})

    def __getstate__(self) -> dict[str, Any]:
        # Graphs cannot be copied or pickled.
        return super().__getstate__() | {"_compiled": None}

    def _sources(self) -> list[Source]:
        """Return the source of training, and that of each validation set."""
        return [self.scenario, *self._sets.values()]

    # Setting up

    def setup(self, stage: str) -> None:
        require_full_precision(self.trainer.precision)
        device = self.trainer.strategy.root_device
        bits = self.recipe.batch_bits
        found_needs = Needs(values=self._found_values)
        for source in self._sources():
            for example in examples_of(source, self.snr_range):
                if isinstance(example, Scenario):
                    stated_needs = needs_of(self.detector, example)
                    needs = needs_of_all([stated_needs, found_needs])
                    require_room_for_a_batch(bits, example, needs, device)

    def on_fit_start(self) -> None:
        if self.trainer.is_global_zero:
            announce(self._transmitters, show=print)
        # A detector that came in a wrapper of torch.compile is left to that.
        if self._is_to_compile or self._as_given is self.detector:
            compiler = Compiler(self.device, self._is_to_compile)
            self._compiled = CompiledTraining(compiler)

    def on_fit_end(self) -> None:
        self._compiled = None

    def _offer_compile_hint(self, say: Say) -> None:
        """Let a progress display say, once, that this run would gain from compiling."""
        if self._compiled is not None and not self._is_to_compile:
            self._compiled.hint.offer(self.global_step, self.trainer.max_steps, say)

    def configure_optimizers(self) -> Any:
        optimizer = build_optimizer(self, self._optimizer)
        schedule = build_schedule(optimizer, self._schedule)
        if schedule is None:
            return optimizer
        if isinstance(schedule, ReduceLROnPlateau):
            advance(schedule, self.global_step, self._history)
            self._plateau = schedule
            return optimizer
        at_each_step = {"scheduler": schedule, "interval": "step"}
        return {"optimizer": optimizer, "lr_scheduler": at_each_step}

    # Training

    def train_dataloader(self) -> list[int]:
        """Return the indices of the batches up to the next validation.

        They are one epoch, so that a run always stops on a checkpoint.
        """
        start = self.global_step
        period = self.recipe.validate_every
        end = (start // period + 1) * period
        if self.trainer.max_steps > start:
            end = min(end, self.trainer.max_steps)
        batches_per_step = self.trainer.accumulate_grad_batches
        return list(range(start * batches_per_step, end * batches_per_step))

    def training_step(self, index: int) -> Tensor:
        # Ranks and accumulated batches are alike: each has its own place in the step.
        batches_per_step = self.trainer.accumulate_grad_batches
        place_in_rank = index % batches_per_step
        place = self.global_rank * batches_per_step + place_in_rank
        loss, ber, _ = self._step("training", self.global_step, place)
        require_a_gradient(loss, self.global_step)
        self._log_training(loss, ber, place_in_rank)

        loss = with_calibration_penalty(loss, self.detector, self.recipe.calibration)
        if self.trainer.world_size > 1:
            # The ranks wait for a gradient of every parameter, even an unused one.
            loss = reaching_every_parameter(loss, self)
        return loss

    def _log_training(self, loss: Tensor, ber: Tensor, place_in_rank: int) -> None:
        """Log the mean loss and BER of the batches that this step has had so far."""
        del self._accumulated[place_in_rank:]
        self._accumulated.append(torch.stack([loss.detach(), ber]))
        mean_loss, mean_ber = torch.stack(self._accumulated).mean(0)
        logged = {
            "train/loss": mean_loss,
            "train/ber": mean_ber,
            "train/learning_rate": self.trainer.optimizers[0].param_groups[0]["lr"],
            "step": float(self.global_step + 1),
        }
        self.log_dict(logged, batch_size=1)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        is_rate_zero = not any(group["lr"] for group in optimizer.param_groups)
        # A warm-up may start from 0.
        if is_rate_zero and self.global_step > 0 and not self._warned_of_rate:
            self._warned_of_rate = True
            warnings.warn(
                f"the learning rate is 0 at step {self.global_step}; check "
                "optimizer.lr and schedule.steps",
                stacklevel=1,
            )
        # The gradients are already shared here, so all ranks stop together. A loss that
        # is not finite always reaches them.
        require_finite_gradients(self, self.global_step)

    # Validation

    def val_dataloader(self) -> list[int]:
        return list(range(len(self._validation_batches())))

    def on_validation_epoch_start(self) -> None:
        self._validated = []

    def validation_step(self, index: int) -> None:
        name, index_in_set = self._validation_batches()[index]
        self._validated.append((name, self._validate(name, index_in_set)))

    def on_validation_epoch_end(self) -> None:
        if self.trainer.sanity_checking:
            return
        metrics = self.trainer.strategy.broadcast(self._metrics(self._validated))
        self._latest = (self.global_step, metrics)
        # All ranks have the same numbers, so nothing is lost by taking the largest.
        logged = metrics | {"step": float(self.global_step)}
        self.log_dict(logged, sync_dist=True, reduce_fx="max")

        # A run that was extended has had one more validation than an unbroken one,
        # which the schedule must not see.
        is_regular = self.global_step % self.recipe.validate_every == 0
        if self._is_being_fitted() and is_regular:
            self._history.append(metrics["validation/loss"])
            if self._plateau is not None:
                self._plateau.step(metrics["validation/loss"])

    @torch.no_grad()
    def validation_metrics(self) -> dict[str, float]:
        """Validate now, and return what would be logged.

        That is `validation/loss` and `validation/ber`, and those of each named set.
        """
        with evaluating(self):
            scores = [
                (name, self._validate(name, index))
                for name, index in self._validation_batches()
            ]
            return self._metrics(scores)

    def validation_loss(self) -> float:
        """Validate now, and return the mean of the sets' losses.

        The best checkpoint is the one at which this is least.
        """
        return self.validation_metrics()["validation/loss"]

    def _validation_batches(self) -> list[tuple[str, int]]:
        """Return each validation batch, as the name of its set and its index there."""
        return batches_of_sets(self._sets, self.recipe.validation_batches)

    def _validate(self, name: str, index: int) -> Tensor:
        """Return the scores of one batch of a validation set."""
        source = self._sets[name]
        if not isinstance(source, FixedData):
            return self._step("validation", index, source=source)
        with self._batch(source, "validation", index).seeded_globally():
            return self._scores(batch_of(source, index, self.detector, self.device))

    def _metrics(self, scores: Sequence[tuple[str, Tensor]]) -> dict[str, float]:
        return metrics_of_sets(scores) | learned_metrics(self.detector)

    # Batches

    def draw(self, purpose: str, *index: int) -> tuple[Packets, Tensor]:
        """Draw one batch of packets, and return them with their SNRs in dB."""
        batch = self._batch(self.scenario, purpose, *index)
        origin = batch.origin()
        if isinstance(origin, FixedData):
            raise InputError(
                "fixed data has no packets to draw; use its own observations"
            )
        return batch.packets(origin)

    def _batch(self, source: Source, purpose: str, *place: int) -> SeededBatch:
        is_validation = purpose == "validation"
        return SeededBatch(
            source=source,
            snr_range=self.snr_range,
            bits=self.recipe.batch_bits,
            seed=self.recipe.validation_seed if is_validation else self.seed,
            purpose=purpose,
            place=place,
            device=self.device,
            with_gradients=self._transmitters.are_trained,
        )

    def _step(self, purpose: str, *place: int, source: Source | None = None) -> Tensor:
        """Make one batch and detect it. Return its loss, its BER and its bit count."""
        source = self.scenario if source is None else source
        batch = self._batch(source, purpose, *place)
        with batch.seeded_globally():
            origin = batch.origin()
            if purpose == "training":
                self._coverage = joined_coverage(self._coverage, coverage_at(origin))
                if not self._transmitters.are_held_fixed:
                    require_known_transmitters(origin, list(self.parameters()))
            parts = batch.parts(origin, self.detector)
            if purpose == "training":
                return pooled([self._training_scores(part, origin) for part in parts])
            return pooled([self._scores(part) for part in parts])

    def _training_scores(self, batch: Batch, origin: Origin) -> Tensor:
        if self._compiled is None:
            return self._scores(batch)
        llr = self._compiled.scored_llr(batch, origin)
        return score_batch(batch, llr, self._loss)

    def _scores(self, batch: Batch) -> Tensor:
        # A compiled detector runs compiled, unless a decoder has been put around it.
        if batch.receiver is self.detector:
            batch = replace(batch, receiver=self._as_given)
        return score_batch(batch, batch.scored_llr(), self._loss)

    # Checkpoints

    def describe(self) -> dict[str, Any]:
        """Return what a checkpoint says of its detector and of its run.

        Training resumes from a checkpoint only if all of this is the same.
        """
        optimizer = build_optimizer(self, self._optimizer)
        run = {
            **self._described,
            "snr_db": self._describe_snr(),
            "seed": self.seed,
            "optimizer": {
                "kind": type(optimizer).__name__,
                "lr": optimizer.defaults.get("lr"),
            },
        }
        return {**checkpoint_header(self.detector, VERSION), "trained_on": run}

    def _describe_snr(self) -> list[float] | str | None:
        """Describe the range of SNRs, without its values if training changes them."""
        if self.snr_range is None:
            return None
        low, _ = self.snr_range
        if self._transmitters.are_trained and low in set(self.parameters()):
            return "trained"
        return as_numbers(self.snr_range)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        coverage = self._coverage_so_far()
        checkpoint.update(self.describe())
        checkpoint["coverage"] = coverage
        checkpoint["validation_losses"] = list(self._history)
        checkpoint["trains_transmitters"] = self._transmitters.are_trained

    def _coverage_so_far(self) -> Coverage:
        """Return the `trained_on` of a detector that is loaded with these weights."""
        if self.global_step > 0:
            coverage = self._coverage | {"steps": self.global_step}
        elif self.detector.trained_on is not None:
            coverage = dict(self.detector.trained_on)
        else:
            coverage = {"steps": 0}
        validated_step, metrics = self._latest
        if validated_step == self.global_step:
            coverage["validation"] = validation_results(metrics)
        if self._transmitters.outside:
            state = self.transmitter.state_dict()
            coverage["transmitter"] = {key: as_listed(key, state[key]) for key in state}
        return coverage

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Keep what was learned, but take the learning rate from this run's schedule.

        That may be another schedule than the checkpoint's.
        """
        self._history = list(released.with_later_keys(checkpoint)["validation_losses"])
        # The lists are the settings' ranges. All else is worked out at each save.
        coverage = stored_coverage(checkpoint) or {}
        self._coverage = {
            key: values for key, values in coverage.items() if isinstance(values, list)
        }
        optimizer = build_optimizer(self, self._optimizer)
        schedule = build_schedule(optimizer, self._schedule)
        replace_schedule_in(checkpoint, optimizer, schedule, self._history)
        if self._is_being_fitted():
            resume_with_a_new_epoch(self.trainer, checkpoint)

    def _is_being_fitted(self) -> bool:
        try:
            return self.trainer.state.fn == "fit"
        except RuntimeError:
            # `load_from_checkpoint` loads a module that has no Trainer.
            return False
