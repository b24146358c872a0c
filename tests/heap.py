"""Measures how much freed memory glibc keeps from the system."""

import ctypes

MEGABYTE = 2**20
# Small enough that glibc takes each piece from the heap, and does not map it apart.
PIECE_BYTES = 2**16
FIELDS = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"


class HeapStatistics(ctypes.Structure):
    """glibc's `struct mallinfo2`."""

    _fields_ = [(name, ctypes.c_size_t) for name in FIELDS.split()]


def megabytes_kept_after_freeing(megabytes):
    """Grow the heap by this much, free it all, and return what stays on top of it."""
    libc = ctypes.CDLL(None)
    libc.mallinfo2.restype = HeapStatistics
    libc.malloc.restype = ctypes.c_void_p
    libc.free.argtypes = [ctypes.c_void_p]

    # The holes in the heap fill first.
    free_bytes = libc.mallinfo2().fordblks
    count = (free_bytes + megabytes * MEGABYTE) // PIECE_BYTES
    pieces = (ctypes.c_void_p * count)()
    for index in range(count):
        pieces[index] = libc.malloc(PIECE_BYTES)
    for piece in pieces:
        libc.free(piece)
    return libc.mallinfo2().keepcost / MEGABYTE
