"""Some packets as they are put to a detector, with the answers: what training and inspection work on."""

from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.guard import guarded_detect
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.simulation.packets import Packets
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import Scenario, with_decoder


@dataclass(frozen=True)
class Batch:
    observation: Observation
    receiver: Detector  # the detector, with any decoder
    message: Tensor  # ±1, [batch, users, message bits]
    users: int  # how many are scored
    symbols: Tensor | None = None  # those that were sent, if all of them are known and scored
    places: Tensor | None = None  # those of the scored bits in the flattened message, if not all of those users' are

    def scored(self, values: Tensor) -> Tensor:
        """Return the scored part of values [..., batch, users, bits], with the same axes."""
        if self.places is None:
            return values[..., : self.users, :]
        return values.flatten(-3).index_select(-1, self.places)[..., None, None, :]

    def scored_llr(self) -> Tensor:
        """Run the receiver, and return its LLRs of the scored bits, [iterations, batch, users, bits]."""
        users = self.users if self.places is None else None
        found = guarded_detect(self.receiver, self.observation, users=users)
        return self.scored(found.llr_by_iteration)


def simulated_batch(scenario: Scenario, detector: Detector, packets: Packets, snr_db: Tensor | float) -> Batch:
    if precision_of(detector) == torch.float64:
        packets = packets.to(torch.float64)
    receiver = in_precision(with_decoder(scenario, detector, packets.amplitude.device), packets.amplitude.dtype)
    return Batch(packets.observe(snr_db, receiver), receiver, packets.message, Plan(scenario).scored_users, packets.bits)


def in_precision(receiver: Detector, dtype: torch.dtype) -> Detector:
    if receiver._decodes:
        receiver.get_submodule("code").to(dtype)
    return receiver


def precision_of(detector: Detector) -> torch.dtype:
    """Double if the detector's parameters are, and otherwise single."""
    is_double = any(parameter.dtype in (torch.float64, torch.complex128) for parameter in detector.parameters())
    return torch.float64 if is_double else torch.float32
