"""Keeping results and memory for reuse, and telling when memory has run out."""

import ctypes
import platform
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch

_T = TypeVar("_T")


def remember(memo: dict[Hashable, Any], key: Hashable, compute: Callable[[], _T]) -> _T:
    """Compute a value once for its key."""
    # A value made without a graph must not stand in for one that needs gradients.
    key = (key, torch.is_grad_enabled())
    if key not in memo:
        memo[key] = compute()
    return memo[key]


def budget_bytes(memory_mb: float | None, device: torch.device) -> int:
    """For temporaries. A CPU wants them near its cache; a GPU wants few calls, within an eighth of its memory."""
    if memory_mb is not None:
        return int(memory_mb * 2**20)
    if device.type == "cuda":
        return min(2**31, torch.cuda.get_device_properties(device).total_memory // 8)
    return 2**26 if device.type == "cpu" else 2**30


def keep_freed_memory() -> None:
    """Ask glibc not to hand each block's arrays back to the system, which costs a page fault for every 4 kB."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for option, size in ((trim_threshold, 2**28), (top_pad, 2**26), (mmap_threshold, 2**25)):
            ctypes.CDLL(None).mallopt(option, size)
