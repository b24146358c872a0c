"""A shortcut for CPUs: most of user 0's bits are shown to be right without running a detector on them."""
