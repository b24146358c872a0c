"""Keeping results and memory for reuse, and telling when memory has run out."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch

_T = TypeVar("_T")


def remember(memo: dict[Hashable, Any], key: Hashable, compute: Callable[[], _T]) -> _T:
    """Compute a value once for its key."""
    # Compiled code must not depend on what happens to be stored.
    if torch.compiler.is_compiling():
        return compute()
    # A value made without a graph must not stand in for one that needs gradients.
    key = (key, torch.is_grad_enabled())
    if key not in memo:
        memo[key] = compute()
    return memo[key]


def keep_freed_memory() -> None:
    """Freeing one large array raises glibc's threshold for handing memory back, which spares a page fault per 4 kB."""
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def is_out_of_memory(error: BaseException) -> bool:
    """The CPU's and MPS's allocators raise plain RuntimeErrors."""
    words = ("can't allocate memory", "out of memory", "bad_alloc")
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(text in str(error) for text in words)
