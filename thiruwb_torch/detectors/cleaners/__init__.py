"""Interference suppressors (`Cleaner`), which run in the loop of `ChipCancellation`."""
