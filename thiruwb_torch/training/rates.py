"""The optimizer and its schedule: what describes them, and how they are brought to a later step."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch._support.settings import as_json

OptimizerFactory = Callable[[Any], Optimizer]
ScheduleFactory = Callable[[Optimizer], LRScheduler]
_WITHOUT_EFFECT = ("params", "param_names", "foreach", "fused", "capturable", "differentiable")


def made(
    module: nn.Module, make_optimizer: OptimizerFactory, make_schedule: ScheduleFactory | None
) -> tuple[Optimizer, LRScheduler | None]:
    if not callable(make_optimizer) or not isinstance(optimizer := make_optimizer(module.parameters()), Optimizer):
        raise InputError("optimizer must be a function of the parameters, such as partial(torch.optim.Adam, lr=0.01)")
    if not {one for group in optimizer.param_groups for one in group["params"]} <= set(module.parameters()):
        raise InputError("optimizer holds parameters of another detector; make it from those that it is given")
    if make_schedule is not None and not callable(make_schedule):
        raise InputError("schedule must be a function of the optimizer, such as partial(cosine_decay, steps=1000)")
    schedule = None if make_schedule is None else make_schedule(optimizer)
    if isinstance(schedule, ReduceLROnPlateau) and schedule.mode != "min":
        raise InputError("schedule watches the validation loss, so its mode must be min")
    return optimizer, schedule


def optimizer_settings(groups: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return the first group's settings, and each further group's under its number."""
    first, *others = ({key: as_json(group[key]) for key in group if key not in _WITHOUT_EFFECT} for group in groups)
    return first | {f"group {number}": settings for number, settings in enumerate(others, 1)}


def schedule_settings(schedule: LRScheduler | None) -> Any:
    if schedule is None:
        return None
    state = {key: value for key, value in schedule.state_dict().items() if key not in ("_last_lr", "last_epoch")}
    return describe({"kind": type(schedule).__name__, **state, "lr_lambdas": getattr(schedule, "lr_lambdas", None)})


def advance(schedule: LRScheduler, steps: int, validation_losses: Sequence[float]) -> None:
    """Bring a new schedule to where it would be after these steps and validations."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*before `optimizer.step")
        if isinstance(schedule, ReduceLROnPlateau):
            for loss in validation_losses:
                schedule.step(loss)
        else:
            for _ in range(steps):
                schedule.step()
