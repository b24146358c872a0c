"""Opening the pulses that earlier releases pickled."""

from typing import Any

from thiruwb_torch.channels.layout import CHIP_RATE


class ReleasedPulses:
    """Gives pickled pulses their sampling, which 1.2 and earlier did not have."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"sampling": CHIP_RATE} | state)
