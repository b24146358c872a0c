"""What an inspection keeps beside Λ: λ₁, λ₂ and their EXIT chart."""

import inspect

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError
from thiruwb_torch.detectors.base import Detection, Detector
from thiruwb_torch.detectors.guard import guarded_detect
from thiruwb_torch.evaluation.information import trajectory, transfer_curves
from thiruwb_torch.link.pulses import per_bit
from thiruwb_torch.simulation.batch import Batch

# The EXIT curves are averaged over this many batches.
_TRANSFER_BATCHES = 2


class ExitChart:
    """Gathers an EXIT chart batch by batch. It covers all users, scored or not."""

    def __init__(self, detector: Detector, seed: int) -> None:
        self._detector = detector
        self._seed = seed
        self._pulse_llr: list[np.ndarray] = []
        self._feedback: list[np.ndarray] = []
        self._transfers: list[np.ndarray] = []

    def add(self, batch: Batch, messages: dict[str, Tensor], first_packet: int) -> None:
        """Take the margins of a batch's λ₁ and λ₂, and measure the curves on it."""
        self._pulse_llr.append(as_rows(messages["pulse_llr"]))
        self._feedback.append(as_rows(messages["feedback"]))
        if len(self._transfers) == _TRANSFER_BATCHES:
            return
        assert batch.symbols is not None
        device = messages["pulse_llr"].device
        generator = sampling.stream(self._seed, "priors", first_packet, device=device)
        bits = per_bit(batch.symbols)
        curves = transfer_curves(
            self._detector, batch.receiver, bits, batch.observation, generator
        )
        if curves is not None:
            self._transfers.append(curves)

    def curves(self) -> dict[str, np.ndarray]:
        """Return the chart as fields of an `Inspection`, if the detector has one."""
        if not self._transfers:
            return {}
        pulse_transfer, symbol_transfer = np.mean(self._transfers, axis=0)
        pulse_llr = np.concatenate(self._pulse_llr, axis=1)
        feedback = np.concatenate(self._feedback, axis=1)
        return {
            "pulse_transfer": pulse_transfer,
            "symbol_transfer": symbol_transfer,
            "trajectory": trajectory(pulse_llr, feedback),
        }


def as_rows(values: Tensor) -> np.ndarray:
    """Return [iterations, …] as an array of [iterations, values]."""
    return values.flatten(1).cpu().numpy()


def detect_with_messages(batch: Batch) -> Detection:
    """Run the receiver on a batch, and have it keep λ₁ and λ₂ if it can."""
    receiver = batch.receiver
    detector = receiver.get_submodule("detector") if receiver._decodes else receiver
    can_trace = "trace" in inspect.signature(detector.forward).parameters
    if can_trace and batch.observation._is_antipodal:
        return guarded_detect(receiver, batch.observation, trace=True)
    return guarded_detect(receiver, batch.observation)


def message_margins(
    detection: Detection, batch: Batch, on_samples: bool
) -> dict[str, Tensor]:
    """Return whichever of λ₁ and λ₂ the detector gave, times the true symbols.

    Each is [iterations, batch, users, pulses], under its name in `Inspection`.
    """
    if batch.symbols is None or not batch.observation._is_antipodal:
        return {}
    users, frames, packets, symbols = batch.observation.shape
    leading_axes = (len(detection.llr_by_iteration), packets, users)
    given = {
        "pulse_llr": detection.pulse_llr_by_iteration,
        "feedback": detection.feedback_by_iteration,
    }
    margins = {}
    for name, messages in given.items():
        if messages is None:
            continue
        if messages.shape[:-1] != leading_axes or messages.shape[3] % symbols:
            raise InputError(
                f"{name}_by_iteration is {list(messages.shape)}, and must be "
                "[iterations, batch, users, pulses] in time order; hand tensors of "
                "other shapes to show"
            )
        # One message for each bit says no more than Λ, unless a bit is one pulse.
        is_per_pulse = messages.shape[3] > symbols or (on_samples and frames == 1)
        if is_per_pulse:
            by_bit = _thinned(messages.unflatten(3, (symbols, -1)), most=frames)
            margins[name] = (by_bit * batch.symbols[..., None]).flatten(3)
    return margins


def _thinned(by_bit: Tensor, most: int) -> Tensor:
    """Keep a few evenly spaced messages of each bit, which may have one per chip."""
    count = by_bit.shape[-1]
    if count <= most:
        return by_bit
    inner_places = torch.linspace(0, count - 1, most + 2)[1:-1]
    return by_bit[..., inner_places.round().long()]
