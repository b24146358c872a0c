"""The processes that share a sweep. Without torch.distributed there is one."""

import pickle
import sys
import traceback
from typing import Any, TypeVar

from thiruwb_torch._support.checks import InputError

_T = TypeVar("_T")


def _group() -> Any:
    """torch.distributed, if it has been started. Asking does not import torch."""
    dist = sys.modules.get("torch.distributed")
    return dist if dist and dist.is_available() and dist.is_initialized() else None


def rank() -> int:
    return _group().get_rank() if _group() else 0


def world_size() -> int:
    return _group().get_world_size() if _group() else 1


def gather(value: _T) -> list[_T]:
    """Every rank's value, on every rank."""
    if world_size() == 1:
        return [value]
    values: list[Any] = [None] * world_size()
    try:
        _group().all_gather_object(values, value)
    except RuntimeError as error:
        if "Duplicate GPU" in str(error):
            raise InputError("two ranks are on one GPU; give each its own with torch.cuda.set_device") from error
        raise InputError("contact with another rank was lost; run the same command again to carry on") from error
    return values


def sendable(error: Exception) -> Exception:
    """Return an error in a form that `gather` can send, with its traceback as a note."""
    if world_size() == 1:
        return error
    try:
        sent: Exception = pickle.loads(pickle.dumps(error))
    # Pickling fails with many kinds of exception.
    except Exception:
        sent = RuntimeError(f"{type(error).__name__}: {error}")
    sent.add_note("".join(traceback.format_exception(error)))
    return sent
