"""How the C library gives out memory."""

import ctypes
import platform


def keep_freed_memory() -> None:
    """Ask the C library to keep freed memory for reuse, for the rest of this process.

    By default glibc hands the arrays of each batch back to the system, and then pays a page fault for every 4 kB of the
    next. The commands call this. The library never does, so call it once in a script that runs long sweeps on a CPU.
    With other C libraries it does nothing.

    Examples:
        >>> keep_freed_memory()  # doctest: +SKIP
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for option, size in ((trim_threshold, 2**28), (top_pad, 2**26), (mmap_threshold, 2**25)):
            ctypes.CDLL(None).mallopt(option, size)
