"""Going on with the training folders of earlier releases."""

from collections.abc import Iterable
from pathlib import Path

from thiruwb_torch.detectors.checkpoint import read_checkpoint

FIXED_TRANSMITTERS = (
    "this run began without training the scenario's tensors, and goes on that way; to train them, use a new output_dir"
)


def began_with_fixed_transmitters(checkpoints: Iterable[Path]) -> bool:
    """Return whether a folder holds a run that does not train the scenario's tensors.

    None did before version 3 of the checkpoints.
    """
    for path in checkpoints:
        if path.exists():
            stored = read_checkpoint(path)
            return stored["global_step"] > 0 and not stored.get("trains_transmitters")
    return False
