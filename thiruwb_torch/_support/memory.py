"""Keeping memory for reuse while some work lasts."""

import numpy as np

# Each piece is small enough for glibc to take it from the heap.
_PIECE_BYTES, _PIECES = 120_000, 2200


def reserve_scratch_memory() -> np.ndarray:
    """Return a small array that keeps about 256 MB of this thread's heap free for reuse, for as long as it is held.

    glibc hands the top of a heap back to the system after each batch, and then pays a page fault for every 4 kB of the
    next. It cannot hand back what lies under something that is still in use. Pages that are never used cost nothing,
    and no setting of the allocator is touched.
    """
    return [np.empty(_PIECE_BYTES, np.uint8) for _ in range(_PIECES)][-1]
