"""The optimizer and the schedule of its learning rate: building and describing them."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch._support.settings import as_json

OptimizerFactory = Callable[[Any], Optimizer]
ScheduleFactory = Callable[[Optimizer], LRScheduler]

# The keys of a parameter group that are no settings, or that decide only the speed.
_WITHOUT_EFFECT = (
    "params",
    "param_names",
    "foreach",
    "fused",
    "capturable",
    "differentiable",
)
# The keys of a schedule's state that say only how far it has come.
_PROGRESS = ("_last_lr", "last_epoch")


def build_optimizer(module: nn.Module, factory: OptimizerFactory) -> Optimizer:
    """Return a new optimizer of a module's parameters."""
    optimizer = factory(module.parameters()) if callable(factory) else None
    if not isinstance(optimizer, Optimizer):
        raise InputError(
            "optimizer must be a function of the parameters, such as "
            "partial(torch.optim.Adam, lr=0.01)"
        )
    own = set(module.parameters())
    if not all(own.issuperset(group["params"]) for group in optimizer.param_groups):
        raise InputError(
            "optimizer holds parameters of another detector; make it from those that "
            "it is given"
        )
    return optimizer


def build_schedule(
    optimizer: Optimizer, factory: ScheduleFactory | None
) -> LRScheduler | None:
    """Return a new schedule of an optimizer's learning rate, if the run has one."""
    if factory is None:
        return None
    if not callable(factory):
        raise InputError(
            "schedule must be a function of the optimizer, such as "
            "partial(cosine_decay, steps=1000)"
        )
    schedule = factory(optimizer)
    if isinstance(schedule, ReduceLROnPlateau) and schedule.mode != "min":
        raise InputError(
            "schedule watches the validation loss, so its mode must be min"
        )
    return schedule


def advance(
    schedule: LRScheduler, steps: int, validation_losses: Sequence[float]
) -> None:
    """Bring a new schedule to where it would be after these steps and validations."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*before `optimizer.step")
        if isinstance(schedule, ReduceLROnPlateau):
            for loss in validation_losses:
                schedule.step(loss)
        else:
            for _ in range(steps):
                schedule.step()


def replace_schedule_in(
    checkpoint: dict[str, Any],
    optimizer: Optimizer,
    schedule: LRScheduler | None,
    validation_losses: Sequence[float],
) -> None:
    """Put a new schedule and its rates into a checkpoint, as of that one's step."""
    checkpoint["lr_schedulers"] = []
    if schedule is not None:
        advance(schedule, checkpoint["global_step"], validation_losses)
        # Lightning does not know of a schedule that follows the validations.
        if not isinstance(schedule, ReduceLROnPlateau):
            checkpoint["lr_schedulers"].append(schedule.state_dict())
    for state in checkpoint.get("optimizer_states", ()):
        state["param_groups"] = optimizer.state_dict()["param_groups"]


def optimizer_settings(groups: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the first group's settings, and each further group's under its number."""
    settings = _settings_of_a_group(groups[0])
    for number, group in enumerate(groups[1:], start=1):
        settings[f"group {number}"] = _settings_of_a_group(group)
    return settings


def _settings_of_a_group(group: Mapping[str, Any]) -> dict[str, Any]:
    return {key: as_json(group[key]) for key in group if key not in _WITHOUT_EFFECT}


def schedule_settings(schedule: LRScheduler | None) -> Any:
    """Describe a schedule, apart from how far it has come."""
    if schedule is None:
        return None
    state = schedule.state_dict()
    settings = {key: state[key] for key in state if key not in _PROGRESS}
    # The state of a LambdaLR leaves out its functions.
    settings["lr_lambdas"] = getattr(schedule, "lr_lambdas", None)
    return describe({"kind": type(schedule).__name__, **settings})
