"""Two facts about memory that long runs need."""

import torch


def keep_freed_memory() -> None:
    """Freeing one large array raises glibc's threshold for handing memory back, which spares a page fault per 4 kB."""
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def is_out_of_memory(error: BaseException) -> bool:
    """The CPU's and MPS's allocators raise plain RuntimeErrors."""
    words = ("can't allocate memory", "out of memory", "bad_alloc")
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(text in str(error) for text in words)
