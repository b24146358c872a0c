"""The processes that share a sweep. Without torch.distributed there is one."""

import pickle
import sys
import traceback
from collections.abc import Callable
from typing import Any, TypeVar, cast

from thiruwb_torch._support.checks import InputError

_T = TypeVar("_T")


def rank() -> int:
    """Return the index of this process, from 0."""
    distributed = _distributed()
    return distributed.get_rank() if distributed else 0


def world_size() -> int:
    """Return the number of processes."""
    distributed = _distributed()
    return distributed.get_world_size() if distributed else 1


def gather(value: _T) -> list[_T]:
    """Return the value of every rank, on every rank. All ranks must call this."""
    if world_size() == 1:
        return [value]
    values: list[Any] = [None] * world_size()
    try:
        _distributed().all_gather_object(values, value)
    except RuntimeError as error:
        if "Duplicate GPU" in str(error):
            raise InputError(
                "two ranks are on one GPU; give each its own with torch.cuda.set_device"
            ) from error
        raise InputError(
            "contact with another rank was lost; run the same command again to carry on"
        ) from error
    return values


def on_first_rank(find: Callable[[], _T]) -> _T:
    """Call `find` on rank 0 alone, and give its result or its refusal to every rank."""
    outcome: _T | InputError | None = None
    if rank() == 0:
        try:
            outcome = find()
        except InputError as refusal:
            outcome = refusal
    outcome = gather(outcome)[0]
    if isinstance(outcome, InputError):
        raise outcome
    return cast(_T, outcome)


def sendable(error: Exception) -> Exception:
    """Return an error in a form that `gather` can send, its traceback as a note."""
    if world_size() == 1:
        return error
    try:
        sent: Exception = pickle.loads(pickle.dumps(error))
    # Pickling fails with many kinds of exception.
    except Exception:
        sent = RuntimeError(f"{type(error).__name__}: {error}")
    sent.add_note("".join(traceback.format_exception(error)))
    return sent


def _distributed() -> Any:
    """Return torch.distributed if it has been started, without importing torch."""
    distributed = sys.modules.get("torch.distributed")
    if distributed and distributed.is_available() and distributed.is_initialized():
        return distributed
    return None
