"""An observation with its true bits, on which to train or inspect a detector."""

from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.guard import guarded_detect
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.simulation.packets import Packets
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.receivers import with_decoder


@dataclass(frozen=True)
class Batch:
    """An observation, the receiver that is to run on it, and the bits to score it by.

    Attributes:
        observation: What the receiver is given.
        receiver: The detector, with any decoder.
        message: The true bits as ±1, [batch, users, message bits].
        users: How many users are scored, from user 0 on.
        symbols: The symbols that were sent, if all of them are known and scored.
        places: Where the scored bits lie in the flattened message, if they are only
            some of those users' bits.
    """

    observation: Observation
    receiver: Detector
    message: Tensor
    users: int
    symbols: Tensor | None = None
    places: Tensor | None = None

    @property
    def detected_users(self) -> int | None:
        """How many users the receiver must detect, or None for all."""
        # The places count through the bits of all users, so all must then be detected.
        return self.users if self.places is None else None

    def scored(self, values: Tensor) -> Tensor:
        """Cut values [..., batch, users, bits] to the scored ones. All axes stay."""
        if self.places is None:
            return values[..., : self.users, :]
        picked = values.flatten(-3).index_select(-1, self.places)
        return picked[..., None, None, :]

    def is_scored(self) -> Tensor:
        """Return which bits of the message count, [batch, users, bits]."""
        user = torch.arange(self.message.shape[1], device=self.message.device)
        return (user[:, None] < self.users) & (self.message != 0)

    def scored_llr(self) -> Tensor:
        """Return the receiver's scored LLRs, [iterations, batch, users, bits]."""
        users = self.detected_users
        detection = guarded_detect(self.receiver, self.observation, users=users)
        return self.scored(detection.llr_by_iteration)


def simulated_batch(
    plan: Plan, detector: Detector, packets: Packets, snr_db: Tensor | float
) -> Batch:
    """Return simulated packets at an SNR as a batch, in the detector's precision."""
    if precision_of(detector) == torch.float64:
        packets = packets.to(torch.float64)
    receiver = with_decoder(plan, detector, packets.amplitude.device)
    receiver = in_precision(receiver, packets.amplitude.dtype)
    return Batch(
        observation=packets.observe(snr_db, receiver),
        receiver=receiver,
        message=packets.message,
        users=plan.scored_users,
        symbols=packets.bits,
    )


def in_precision(receiver: Detector, dtype: torch.dtype) -> Detector:
    """Convert a receiver's decoder in place, if it has one, and return the receiver."""
    if receiver._decodes:
        receiver.get_submodule("code").to(dtype)
    return receiver


def precision_of(detector: Detector) -> torch.dtype:
    """Return float64 if a detector has a parameter in double precision, or float32."""
    doubles = (torch.float64, torch.complex128)
    is_double = any(parameter.dtype in doubles for parameter in detector.parameters())
    return torch.float64 if is_double else torch.float32
