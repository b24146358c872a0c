"""The references, which alone among a sweep's curves are told what was sent."""

from dataclasses import dataclass, fields

from torch import Tensor

from thiruwb_torch._support.deferred import stand_in_for
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.simulation.packets import Packets


@dataclass(frozen=True, kw_only=True)
class ToldObservation(Observation):
    """An observation with the packets behind it, which only a `Reference` is given."""

    packets: Packets


class Reference(Detector):
    """The base of the simulated bounds and of the estimated optimum.

    They are scored like detectors, but know the bits.
    """

    def observe(self, packets: Packets, noise_variance: Tensor) -> Observation:
        # Return what this reference receives, before it is told the truth.
        raise NotImplementedError


def told_observation(
    reference: Reference, packets: Packets, noise_variance: Tensor
) -> ToldObservation:
    """Return what a reference receives, with the packets behind it."""
    seen = reference.observe(packets, noise_variance)
    parts = {field.name: stand_in_for(seen, field.name) for field in fields(seen)}
    return ToldObservation(**parts, packets=packets)
