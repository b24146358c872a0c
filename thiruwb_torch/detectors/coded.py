"""A detector joined to a channel decoder."""

import warnings
from dataclasses import replace

from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_flag
from thiruwb_torch._support.settings import overrides
from thiruwb_torch.coding.interleaved import EVERYONE, SymbolCode
from thiruwb_torch.detectors.base import (
    Detection,
    Detector,
    detect,
    first_user_llr,
    require_detector,
)
from thiruwb_torch.detectors.iterative import IterativeDetector
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit


class CodedDetector(Detector):
    """Any detector joined to a decoder. Its LLRs are those of the message bits, [batch, users, message bits].

    In the loop, the decoder takes Σ λ₁ and returns extrinsic LLRs e, and the pulses are told λ₂ = Σ λ₁ − λ₁ + e.
    Sweeps, training and inspection build this by themselves for a `Scenario` with a `fec`.

    Args:
        detector: A detector without a decoder.
        code: The users' code, such as an `InterleavedCode`.
        in_loop: Put the decoder inside the loop of an `IterativeDetector`. Otherwise it follows each iteration.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> fec = uwb.Convolutional(200)
        >>> packets = uwb.simulate(uwb.Scenario(fec=fec), 2, torch.Generator().manual_seed(0))
        >>> receiver = CodedDetector(uwb.TurboDetector(uwb.SoftCancellation()), uwb.InterleavedCode(fec, users=5))
        >>> llr = receiver(packets.observe(snr_db=10)).llr
        >>> llr.shape, torch.equal(llr.sign(), packets.message)
        (torch.Size([2, 5, 98]), True)
    """

    _decodes = True

    def __init__(self, detector: Detector, code: SymbolCode, in_loop: bool = True) -> None:
        super().__init__()
        if isinstance(detector := require_detector(detector), CodedDetector):
            raise InputError("detector must be a Detector without a decoder: a scenario's fec adds its own")
        if not isinstance(code, SymbolCode):
            raise InputError("code must be an InterleavedCode, as in InterleavedCode(fec, users)")
        self.detector, self.code, self.iterations = detector, code, detector.iterations
        self.in_loop = require_flag("in_loop", in_loop) and isinstance(detector, IterativeDetector)
        if in_loop and not self.in_loop and detector.iterations > 1:
            warnings.warn(
                f"the decoder cannot enter the loop of {type(detector).__name__}, and runs after each of its "
                "iterations; make it an IterativeDetector, or set fec.in_loop=false (in Python, "
                "decoder_in_loop=False)",
                stacklevel=1,
            )
        if self.in_loop and any(overrides(detector, IterativeDetector, name) for name in ("forward", "__call__")):
            raise InputError(
                f"{type(detector).__name__} has its own forward, so the decoder cannot enter its loop; set "
                "fec.in_loop=false (in Python, decoder_in_loop=False)"
            )

    def forward(self, observation: Observation, prior: PerBit | None = None, *, trace: bool = False) -> Detection:
        """Detect and decode. `prior` and `trace` are about the symbols, and go to the detector."""
        if self.in_loop:
            return self.detector(observation, prior, trace=trace, code=self.code)
        found = detect(
            self.detector, observation, *([] if prior is None else [prior]), **({"trace": True} if trace else {})
        )
        message, extrinsic = self._decoded(found.llr_by_iteration, EVERYONE)
        return replace(found, llr_by_iteration=message, symbol_llr=found.llr + extrinsic[-1])

    def llr_of_first_user(self, observation: Observation, restricted: Observation | None = None) -> Tensor:
        if self.in_loop:
            return super().llr_of_first_user(observation)
        return self._decoded(first_user_llr(self.detector, observation), slice(1))[0]

    def needs(self, scenario: Setup) -> Needs:
        return replace(self.detector.needs(scenario), static_shapes=False, independent_symbols=False)

    def multiplications(self, observation: Observation) -> PerBit:
        return self.detector.multiplications(observation)

    def _decoded(self, llr: Tensor, users: slice) -> list[Tensor]:
        return [values.unflatten(0, llr.shape[:2]) for values in self.code(llr.flatten(0, 1), users)]
