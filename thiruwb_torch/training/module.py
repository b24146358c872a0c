"""The LightningModule. Its data loaders yield only indices: packets are made on the device, seeded by index."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, require_integer, require_numbers
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch._support.snr import SNR_RANGE_DB
from thiruwb_torch.detectors.base import Detector, detect, error_share
from thiruwb_torch.detectors.checkpoint import VERSION, checkpoint_header
from thiruwb_torch.detectors.iterative import IterativeDetector
from thiruwb_torch.simulation.packets import Packets, simulate
from thiruwb_torch.simulation.scenario import Scenario, scored_users, with_decoder
from thiruwb_torch.training.recipe import Recipe

# The weight of a lone user's miscalibration, in units of the loss.
_CALIBRATION = 10
OptimizerFactory = Callable[[Any], Optimizer]
ScheduleFactory = Callable[[Optimizer], LRScheduler]


class DetectorTraining(LightningModule):
    """The LightningModule, which minimises the binary cross-entropy of the scored bits on fresh packets.

    Args:
        scenario: What to simulate.
        detector: A detector with parameters.
        snr_db: Each packet's SNR is uniform from the lowest of these to the highest.
        recipe: The batches, the validation and the loss.
        optimizer: A function of the parameters that returns an optimizer.
        schedule: A function of the optimizer that returns a schedule, which is stepped after each batch.
        seed: The seed of the packets.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> scenario = uwb.Scenario(system=uwb.System(symbols=10))
        >>> detector = uwb.TurboDetector(uwb.SoftCancellation(), learn=True)
        >>> DetectorTraining(scenario, detector, [6, 10], Recipe(), torch.optim.Adam).validation_loss() < 0.69
        True
    """

    def __init__(
        self,
        scenario: Scenario,
        detector: Detector,
        snr_db: float | Sequence[float],
        recipe: Recipe,
        optimizer: OptimizerFactory,
        schedule: ScheduleFactory | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(detector, Detector):
            raise InputError(f"detector must be a Detector, not {detector!r}; wrap a pulse detector in TurboDetector")
        if not any(parameter.requires_grad for parameter in detector.parameters()):
            raise InputError("detector has nothing to learn; give it parameters, or an iterative one learn=true")
        with_decoder(scenario, detector, torch.device("cpu"))
        self.scenario, self.detector, self.recipe = scenario, detector, recipe
        snr_db = require_numbers("snr_db", snr_db, *SNR_RANGE_DB)
        self.snr_range = (min(snr_db), max(snr_db))
        self.seed = require_integer("seed", seed, 0)
        self._optimizer, self._schedule = optimizer, schedule
        self._warned_of_rate = False
        # Now, before a step can change a cache or a counter.
        self._described = {**describe(scenario), "detector": describe(detector, learned=False)}
        self._batch = -(-recipe.batch_bits // (scenario.system.users * scenario.system.symbols))

    def train_dataloader(self) -> list[int]:
        """Return the steps up to the next validation as one epoch, so that a run always stops on a checkpoint."""
        end = (self.global_step // self.recipe.validate_every + 1) * self.recipe.validate_every
        if self.trainer.max_steps > self.global_step:
            end = min(end, self.trainer.max_steps)
        return list(range(self.global_step, end))

    def val_dataloader(self) -> list[int]:
        return list(range(self.recipe.validation_batches))

    def training_step(self, _: int) -> Tensor:
        loss, ber = self._step("training", self.global_step, self.global_rank)
        self.log_dict({"train/loss": loss, "train/ber": ber}, batch_size=1)
        gain = self.detector.lone_user_gain() if isinstance(self.detector, IterativeDetector) else 1.0
        # Left alone, training buys caution under load with LLRs that are too small wherever the load is light.
        return loss if isinstance(gain, float) else loss + _CALIBRATION * loss.detach() * (gain - 1) ** 2

    def validation_step(self, index: int) -> None:
        loss, ber = self._step("validation", index)
        self.log_dict({"validation/loss": loss, "validation/ber": ber}, batch_size=1, sync_dist=True)

    @torch.no_grad()
    def validation_loss(self) -> float:
        training = self.training
        self.eval()
        losses = [self._step("validation", index)[0] for index in self.val_dataloader()]
        self.train(training)
        return float(torch.stack(losses).mean())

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

    def on_validation_epoch_end(self) -> None:
        learned = self.detector.learned_values() if isinstance(self.detector, IterativeDetector) else {}
        for name, values in learned.items():
            for iteration, value in enumerate(values, start=2 if name == "damping" else 1):
                self.log(f"learned_{name}/iteration_{iteration}", value, sync_dist=True)

    def configure_optimizers(self) -> Any:
        optimizer = self._optimizer(self.parameters())
        if self._schedule is None:
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": self._schedule(optimizer), "interval": "step"}}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Keep what was learned, but take the learning rate from this run's schedule, which may be another."""
        checkpoint.pop("callbacks", None)
        optimizer = self._optimizer(self.parameters())
        schedules = [] if self._schedule is None else [self._schedule(optimizer)]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*before `optimizer.step")
            for schedule in checkpoint["global_step"] * schedules:
                schedule.step()
        checkpoint["lr_schedulers"] = [schedule.state_dict() for schedule in schedules]
        checkpoint["optimizer_states"][0]["param_groups"] = optimizer.state_dict()["param_groups"]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.describe())

    def describe(self) -> dict[str, Any]:
        """Return what a checkpoint says of its detector, and what must be the same for training to resume from it."""
        optimizer = self._optimizer(self.parameters())
        training = {
            **self._described,
            "snr_db": list(self.snr_range),
            "seed": self.seed,
            "training": asdict(self.recipe),
            "optimizer": {"kind": type(optimizer).__name__, "lr": optimizer.defaults.get("lr")},
        }
        return {**checkpoint_header(self.detector, VERSION), "trained_on": training}

    @torch.no_grad()
    def draw(self, purpose: str, *index: int) -> tuple[Packets, Tensor]:
        """Draw one batch of packets, and their SNRs."""
        generator = sampling.stream(self.seed, purpose, *index, device=self.device)
        low, high = self.snr_range
        return simulate(self.scenario, self._batch, generator), low + (high - low) * sampling.uniform(
            generator, self._batch
        )

    def _step(self, purpose: str, *index: int) -> tuple[Tensor, Tensor]:
        with sampling.seeded_globally(self.seed, f"dropout in {purpose}", *index, device=self.device):
            return self._loss_and_ber(*self.draw(purpose, *index))

    def _loss_and_ber(self, packets: Packets, snr_db: Tensor) -> tuple[Tensor, Tensor]:
        receiver = with_decoder(self.scenario, self.detector, self.device)
        llr = detect(receiver, packets.observe(snr_db, receiver), users=scored_users(self.scenario)).llr_by_iteration
        margin = (llr * packets.message)[:, :, : scored_users(self.scenario)]
        loss = torch.nn.functional.softplus(-(margin if self.recipe.loss == "all" else margin[-1])).mean()
        # An infinite loss can have finite gradients; this passes it on to them.
        loss = loss * torch.where(loss.isfinite(), 1.0, torch.nan)
        return loss, error_share(margin[-1]).mean()
