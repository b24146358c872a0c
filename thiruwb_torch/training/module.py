"""The LightningModule. Its data loaders yield only indices: packets are made on the device, seeded by index."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from thiruwb_torch._released.training import FIXED_TRANSMITTERS
from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch.detectors.base import Detector, error_share, require_detector
from thiruwb_torch.detectors.checkpoint import VERSION, as_listed, checkpoint_header, stored_coverage
from thiruwb_torch.detectors.coverage import Coverage, joined
from thiruwb_torch.detectors.iterative import IterativeDetector
from thiruwb_torch.detectors.needs import Needs, needs_of_all
from thiruwb_torch.evaluation.fixed_data import FixedData, batch_of
from thiruwb_torch.simulation.batch import Batch
from thiruwb_torch.simulation.packets import Packets
from thiruwb_torch.simulation.rehearsal import evaluating
from thiruwb_torch.simulation.scenario import Scenario, needs_of
from thiruwb_torch.training.batches import Draw, coverage_at, require_room_for_a_batch
from thiruwb_torch.training.lightning_internals import resume_with_a_new_epoch
from thiruwb_torch.training.losses import Loss, as_loss
from thiruwb_torch.training.rates import OptimizerFactory, ScheduleFactory, advance, made
from thiruwb_torch.training.recipe import Recipe
from thiruwb_torch.training.sources import (
    Source,
    as_numbers,
    examples,
    rehearse_with,
    require_to_work,
    snr_range,
    validation_sets,
)
from thiruwb_torch.training.transmitters import Transmitters, find_transmitters, require_known_transmitters

_OF_THE_RECIPE = ("batch_bits", "validation_batches", "validate_every", "loss")


class DetectorTraining(LightningModule):
    """The LightningModule behind `train`, for a `Trainer` of your own. It needs no data loaders.

    Args:
        scenario: What to train on, as in `train`.
        detector: A detector with parameters.
        snr_db: Each packet's SNR is uniform from the lowest of these to the highest.
        recipe: The batches, the validation and the loss.
        optimizer: A function of the parameters that returns an optimizer.
        schedule: A function of the optimizer that returns a schedule, as in `train`.
        seed: The seed of the training's packets.
        validation: What to validate on, by name, as in `train`.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> scenario = uwb.Scenario(system=uwb.System(symbols=10))
        >>> detector = uwb.TurboDetector(uwb.SoftCancellation(), learn=True)
        >>> DetectorTraining(scenario, detector, [6, 10], Recipe(), torch.optim.Adam).validation_loss() < 0.69
        True
    """

    _loss: Loss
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
        _keeps_transmitters_fixed: bool = False,
    ) -> None:
        super().__init__()
        self.scenario, self.detector, self.recipe = scenario, require_detector(detector), recipe
        if not any(parameter.requires_grad for parameter in self.detector.parameters()):
            raise InputError("detector has nothing to learn; give it parameters, or an iterative one learn=true")
        if not isinstance(recipe, Recipe):
            raise InputError(f"recipe must be a Recipe, not {recipe!r:.60}")
        self.snr_range, self.seed = None if snr_db is None else snr_range(snr_db), require_integer("seed", seed, 0)
        self._optimizer, self._schedule, self._sets = optimizer, schedule, validation_sets(validation, scenario)
        # These may be modules, which are not to be part of the state. The detector may be in torch.compile's wrapper.
        vars(self).update(_loss=as_loss(recipe.loss), _as_given=detector)
        # Now, before any draw can change a cache or a counter.
        self._described = self._described_data(validation is not None)
        for source in (scenario, *self._sets.values()):
            require_to_work(source, self.snr_range, self.detector)
        self._found_values = rehearse_with(scenario, self.snr_range, self.detector)
        self._transmitters = find_transmitters(scenario, self.snr_range, self.detector)
        if _keeps_transmitters_fixed and self._transmitters.are_trained:
            warnings.warn(FIXED_TRANSMITTERS, stacklevel=3)
            self._transmitters = Transmitters(are_held_fixed=True)
        if self._transmitters.are_trained:
            self._adopt_transmitters()
            self._described = self._described_data(validation is not None, (self.detector, *self.parameters()))
        self._described["detector"] = describe(self.detector, learned=False)
        self._described["training"] = {key: describe(getattr(recipe, key)) for key in _OF_THE_RECIPE}
        self._warned_of_rate = False
        self._plateau: ReduceLROnPlateau | None = None
        self._accumulated: list[Tensor] = []
        self._validated: list[tuple[str, Tensor]] = []
        self._coverage: Coverage = {}
        self._history: list[float] = []
        self._latest: tuple[int, dict[str, float]] = (-1, {})

    def _described_data(self, has_own_validation: bool, trained: Collection[object] = ()) -> dict[str, Any]:
        """Describe what is trained and validated on, apart from what training changes."""
        described = describe(self.scenario, trained=trained)
        if not isinstance(self.scenario, Scenario):
            described = {"source": described}
        if has_own_validation:
            described["validation"] = describe(dict(sorted(self._sets.items())), trained=trained)
        return described

    def _adopt_transmitters(self) -> None:
        """Make the scenario's tensors parameters, which are optimised, shared and stored."""
        self.transmitter = torch.nn.Module()
        for place, values in enumerate(self._transmitters.outside):
            # The public way takes no plain tensor, and a Parameter of it would be another.
            self.transmitter._parameters[str(place)] = cast(torch.nn.Parameter, values)

    def train_dataloader(self) -> list[int]:
        """Return the batches up to the next validation as one epoch, so that a run always stops on a checkpoint."""
        end = (self.global_step // self.recipe.validate_every + 1) * self.recipe.validate_every
        if self.trainer.max_steps > self.global_step:
            end = min(end, self.trainer.max_steps)
        return list(
            range(self.global_step * self.trainer.accumulate_grad_batches, end * self.trainer.accumulate_grad_batches)
        )

    def val_dataloader(self) -> list[int]:
        return list(range(len(self._validation_batches())))

    def setup(self, stage: str) -> None:
        require_full_precision(self.trainer.precision)
        device = self.trainer.strategy.root_device
        for source in (self.scenario, *self._sets.values()):
            for scenario in examples(source, self.snr_range):
                if isinstance(scenario, Scenario):
                    needs = needs_of_all([needs_of(self.detector, scenario), Needs(values=self._found_values)])
                    require_room_for_a_batch(self.recipe.batch_bits, scenario, needs, device)

    def training_step(self, index: int) -> Tensor:
        # Ranks and accumulated batches are alike: each has its own place within the step.
        together = self.trainer.accumulate_grad_batches
        loss, ber, _ = self._step("training", self.global_step, self.global_rank * together + index % together)
        self._accumulated[index % together :] = [torch.stack([loss.detach(), ber])]
        mean_loss, mean_ber = torch.stack(self._accumulated).mean(0)
        rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        logged = {"train/loss": mean_loss, "train/ber": mean_ber, "train/learning_rate": rate}
        self.log_dict(logged | {"step": float(self.global_step + 1)}, batch_size=1)
        gain = self.detector.lone_user_gain() if isinstance(self.detector, IterativeDetector) else 1.0
        if isinstance(gain, Tensor):
            # Left alone, training buys caution under load with LLRs that are too small
            # wherever the load is light.
            loss = loss + self.recipe.calibration * loss.detach().abs() * (gain - 1) ** 2
        if self.trainer.world_size > 1:
            # The ranks wait for a gradient of every parameter, even one that was not used.
            loss = loss + 0 * sum(one.sum().real for one in self.parameters() if one.requires_grad)
        return loss

    def on_validation_epoch_start(self) -> None:
        self._validated = []

    def validation_step(self, index: int) -> None:
        self._validated.append(self._validate(*self._validation_batches()[index]))

    def on_validation_epoch_end(self) -> None:
        if self.trainer.sanity_checking:
            return
        metrics = self.trainer.strategy.broadcast(self._metrics(self._validated))
        self._latest = self.global_step, metrics
        # All ranks have the same numbers, so nothing is lost by taking the largest.
        self.log_dict(metrics | {"step": float(self.global_step)}, sync_dist=True, reduce_fx="max")
        # A run that was extended has had one more validation than an unbroken one, which the schedule must not see.
        if self.trainer.state.fn == "fit" and self.global_step % self.recipe.validate_every == 0:
            self._history.append(metrics["validation/loss"])
            if self._plateau is not None:
                self._plateau.step(metrics["validation/loss"])

    @torch.no_grad()
    def validation_metrics(self) -> dict[str, float]:
        """Validate now, and return what would be logged: `validation/loss` and `/ber`, and those of each named set."""
        with evaluating(self):
            return self._metrics([self._validate(*batch) for batch in self._validation_batches()])

    def validation_loss(self) -> float:
        """Validate now, and return the mean of the sets' losses, by which the best checkpoint is chosen."""
        return self.validation_metrics()["validation/loss"]

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if not any(group["lr"] for group in optimizer.param_groups) and self.global_step and not self._warned_of_rate:
            self._warned_of_rate = True
            warnings.warn(
                f"the learning rate is 0 at step {self.global_step}; check optimizer.lr and schedule.steps",
                stacklevel=1,
            )
        # Gradients are already shared here, so all ranks stop together. A non-finite loss always reaches them.
        gradients = [parameter.grad.flatten() for parameter in self.parameters() if parameter.grad is not None]
        if not bool(torch.cat(gradients).isfinite().all()):
            raise InputError(
                f"the loss or its gradient is not finite at step {self.global_step}. The checkpoints so far are kept; "
                "lower optimizer.lr or narrow snr_db, and train into a new output_dir"
            )

    def configure_optimizers(self) -> Any:
        optimizer, schedule = made(self, self._optimizer, self._schedule)
        if isinstance(schedule, ReduceLROnPlateau):
            advance(schedule, self.global_step, self._history)
            self._plateau, schedule = schedule, None
        if schedule is None:
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Keep what was learned, but take the learning rate from this run's schedule, which may be another."""
        self._history, met = list(checkpoint.get("validation_losses", ())), stored_coverage(checkpoint) or {}
        self._coverage = {key: values for key, values in met.items() if isinstance(values, list)}
        optimizer, schedule = made(self, self._optimizer, self._schedule)
        if schedule is not None:
            advance(schedule, checkpoint["global_step"], self._history)
        checkpoint["lr_schedulers"] = [] if isinstance(schedule, ReduceLROnPlateau | None) else [schedule.state_dict()]
        for state in checkpoint.get("optimizer_states", ()):
            state["param_groups"] = optimizer.state_dict()["param_groups"]
        if self._is_being_fitted():
            resume_with_a_new_epoch(self.trainer, checkpoint)

    def _is_being_fitted(self) -> bool:
        try:
            return self.trainer.state.fn == "fit"
        except RuntimeError:
            # `load_from_checkpoint` loads a module that has no Trainer.
            return False

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        coverage = self._coverage | {"steps": self.global_step} if self.global_step else self.detector.trained_on
        step, metrics = self._latest
        coverage = {"steps": 0} if coverage is None else coverage
        coverage = coverage | ({"validation": validation_results(metrics)} if step == self.global_step else {})
        if self._transmitters.outside:
            values = {name: as_listed(name, one) for name, one in self.transmitter.state_dict().items()}
            coverage = coverage | {"transmitter": values}
        checkpoint.update(self.describe(), coverage=coverage, validation_losses=list(self._history))
        checkpoint["trains_transmitters"] = self._transmitters.are_trained

    def describe(self) -> dict[str, Any]:
        """Return what a checkpoint says of its detector, and what must be the same for training to resume from it."""
        optimizer, _ = made(self, self._optimizer, None)
        training = {
            **self._described,
            "snr_db": self.snr_range and as_numbers(self.snr_range),
            "seed": self.seed,
            "optimizer": {"kind": type(optimizer).__name__, "lr": optimizer.defaults.get("lr")},
        }
        return {**checkpoint_header(self.detector, VERSION), "trained_on": training}

    def draw(self, purpose: str, *index: int) -> tuple[Packets, Tensor]:
        """Draw one batch of packets, and their SNRs."""
        draw = self._draw(self.scenario, purpose, *index)
        if isinstance(origin := draw.origin(), FixedData):
            raise InputError("fixed data has no packets to draw; use its own observations")
        return draw.packets(origin)

    def _draw(self, source: Source, purpose: str, *index: int) -> Draw:
        seed = self.recipe.validation_seed if purpose == "validation" else self.seed
        bits = self.recipe.batch_bits
        return Draw(source, self.snr_range, bits, seed, purpose, index, self.device, self._transmitters.are_trained)

    def _step(self, purpose: str, *index: int, source: Source | None = None) -> Tensor:
        """Return a batch's loss, its BER and its scored bits."""
        draw = self._draw(self.scenario if source is None else source, purpose, *index)
        with draw.seeded():
            origin = draw.origin()
            if purpose == "training":
                self._coverage = joined(self._coverage, coverage_at(origin))
                if not self._transmitters.are_held_fixed:
                    require_known_transmitters(origin, list(self.parameters()))
            return _pooled([self._scores(batch) for batch in draw.parts(origin, self.detector)])

    def _scores(self, batch: Batch) -> Tensor:
        llr = (replace(batch, receiver=self._as_given) if batch.receiver is self.detector else batch).scored_llr()
        bits = batch.scored(batch.message).to(llr.dtype)
        loss = (self._loss.to(llr.device) if isinstance(self._loss, torch.nn.Module) else self._loss)(llr, bits)
        if not isinstance(loss, Tensor) or loss.numel() != 1 or (llr.requires_grad and not loss.requires_grad):
            raise InputError("loss must return one number, as a tensor that depends on the LLRs; take their mean")
        # An infinite loss can have finite gradients; this passes it on to them.
        loss = loss.reshape(()) * torch.where(loss.isfinite().all(), 1.0, torch.nan)
        return torch.stack([loss, error_share(llr[-1] * bits).mean().to(loss), torch.full_like(loss, bits.numel())])

    def _validation_batches(self) -> list[tuple[str, int]]:
        """Fixed data is validated whole, a piece at a time."""
        sizes = {
            name: len(source._pieces) if isinstance(source, FixedData) else self.recipe.validation_batches
            for name, source in self._sets.items()
        }
        return [(name, index) for name, size in sizes.items() for index in range(size)]

    def _validate(self, name: str, index: int) -> tuple[str, Tensor]:
        if not isinstance(source := self._sets[name], FixedData):
            return name, self._step("validation", index, source=source)
        with self._draw(source, "validation", index).seeded():
            return name, self._scores(batch_of(source, index, self.detector, self.device))

    def _metrics(self, found: list[tuple[str, Tensor]]) -> dict[str, float]:
        names = list(dict.fromkeys(name for name, _ in found))
        by_set = torch.stack([_pooled([scores for of, scores in found if of == name]) for name in names])
        rows = {"": by_set.mean(0)} | {f"{name}/": row for name, row in zip(names, by_set, strict=True) if name}
        metrics = {
            f"validation/{name}{key}": float(row[at])
            for name, row in rows.items()
            for at, key in enumerate(("loss", "ber"))
        }
        learned = self.detector.learned_values() if isinstance(self.detector, IterativeDetector) else {}
        for name, values in learned.items():
            for iteration, value in enumerate(values.tolist(), start=2 if name == "damping" else 1):
                metrics[f"learned_{name}/iteration_{iteration}"] = value
        return metrics


def validation_results(metrics: Mapping[str, float]) -> dict[str, float]:
    return {key.removeprefix("validation/"): metrics[key] for key in metrics if key.startswith("validation/")}


def require_full_precision(precision: Any) -> None:
    if str(precision).startswith(("16", "bf16", "transformer")):
        raise InputError(
            f"trainer.precision={precision} would round the link's gains and the LLRs too coarsely; use 32 or 64, and "
            "put torch.autocast around your own network's layers"
        )


def _pooled(scores: list[Tensor]) -> Tensor:
    """Return the mean loss and BER of several parts, each weighed by its bits, and all their bits."""
    if len(scores) == 1:
        return scores[0]
    values, bits = torch.stack(scores).split([2, 1], 1)
    return torch.cat([(values * (bits / bits.sum()).detach()).sum(0), bits.sum(0)])
