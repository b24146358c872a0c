"""The one route by which a curve of a sweep is told what was sent."""

from dataclasses import dataclass, fields

from torch import Tensor

from thiruwb_torch._support.deferred import changed, stand_in_for
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.simulation.packets import Packets


@dataclass(frozen=True, kw_only=True)
class ToldObservation(Observation):
    """An observation with the packets behind it, which only a `Reference` is given."""

    packets: Packets


class Reference(Detector):
    """The base of the bounds. They are scored like detectors, but know the bits."""

    def observe(self, packets: Packets, noise_variance: Tensor) -> Observation:
        """Return what this reference receives, before it is told the truth."""
        raise NotImplementedError


def observation_for(
    receiver: Detector, needs: Needs, packets: Packets, noise_variance: Tensor
) -> Observation:
    """Return what a sweep hands to a receiver: what its needs ask for, and no more."""
    detector = receiver.get_submodule("detector") if receiver._decodes else receiver
    if needs.unimpaired:
        packets = changed(packets, _impaired=None)
    if isinstance(detector, Reference):
        seen = detector.observe(packets, noise_variance)
        parts = {field.name: stand_in_for(seen, field.name) for field in fields(seen)}
        return ToldObservation(**parts, packets=packets)
    if needs.true_taps:
        return packets.as_told(noise_variance)
    return packets.as_received(noise_variance, receiver)
