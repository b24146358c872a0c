"""What cleans the residual of the chips inside the loop of `ChipCancellation`."""
