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

_DECODE_AFTERWARDS = "set fec.in_loop=false (in Python, decoder_in_loop=False)"


class CodedDetector(Detector):
    """Any detector joined to a decoder.

    Its LLRs are those of the message bits, [batch, users, message bits]. In the loop,
    the decoder takes Σ λ₁ and returns extrinsic LLRs e, and the pulses are told
    λ₂ = Σ λ₁ − λ₁ + e. Sweeps, training and inspection build this by themselves for a
    `Scenario` with a `fec`.

    Args:
        detector: A detector without a decoder.
        code: The users' code, such as an `InterleavedCode`.
        in_loop: Put the decoder inside the loop of an `IterativeDetector`. Otherwise it
            follows each iteration.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> fec = uwb.Convolutional(200)
        >>> generator = torch.Generator().manual_seed(0)
        >>> packets = uwb.simulate(uwb.Scenario(fec=fec), 2, generator)
        >>> detector = uwb.TurboDetector(uwb.SoftCancellation())
        >>> receiver = CodedDetector(detector, uwb.InterleavedCode(fec, users=5))
        >>> llr = receiver(packets.observe(snr_db=10)).llr
        >>> llr.shape, torch.equal(llr.sign(), packets.message)
        (torch.Size([2, 5, 98]), True)
    """

    _decodes = True

    def __init__(
        self, detector: Detector, code: SymbolCode, in_loop: bool = True
    ) -> None:
        super().__init__()
        detector = require_detector(detector)
        if isinstance(detector, CodedDetector):
            raise InputError(
                "detector must be a Detector without a decoder: a scenario's fec adds "
                "its own"
            )
        if not isinstance(code, SymbolCode):
            raise InputError(
                "code must be an InterleavedCode, as in InterleavedCode(fec, users)"
            )
        self.detector = detector
        self.code = code
        self.iterations = detector.iterations
        self.in_loop = require_flag("in_loop", in_loop) and can_enter_loop(detector)

    @property
    def share_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.detector.share_names

    def forward(
        self,
        observation: Observation,
        prior: PerBit | None = None,
        *,
        trace: bool = False,
    ) -> Detection:
        """Detect and decode. `prior` and `trace` concern the symbols that were sent."""
        if self.in_loop:
            return self.detector(observation, prior, trace=trace, code=self.code)
        # A detector need not take these arguments, so only those in use are passed.
        arguments = [] if prior is None else [prior]
        options = {"trace": True} if trace else {}
        detection = detect(self.detector, observation, *arguments, **options)
        message, extrinsic = self._decoded(detection.llr_by_iteration, EVERYONE)
        symbol_llr = detection.llr + extrinsic[-1]
        return replace(detection, llr_by_iteration=message, symbol_llr=symbol_llr)

    def llr_of_first_user(self, observation: Observation) -> Tensor:
        if self.in_loop:
            return super().llr_of_first_user(observation)
        symbol_llr = first_user_llr(self.detector, observation)
        message, _ = self._decoded(symbol_llr, users=slice(1))
        return message

    def needs(self, scenario: Setup) -> Needs:
        needs = self.detector.needs(scenario)
        return replace(needs, static_shapes=False, independent_symbols=False)

    def multiplications(self, observation: Observation) -> PerBit:
        return self.detector.multiplications(observation)

    def _decoded(self, llr: Tensor, users: slice) -> tuple[Tensor, Tensor]:
        """Decode LLRs [iterations, batch, users, symbols], each iteration by itself.

        Returns:
            The LLRs of the message bits, and the extrinsic LLRs of the symbols.
        """
        message, extrinsic = self.code(llr.flatten(0, 1), users)
        leading = llr.shape[:2]
        return message.unflatten(0, leading), extrinsic.unflatten(0, leading)


def can_enter_loop(detector: Detector) -> bool:
    """Return whether a detector has a loop that takes a decoder.

    It warns of a loop that does not, and refuses one behind another `forward`.
    """
    name = type(detector).__name__
    if not isinstance(detector, IterativeDetector):
        if detector.iterations > 1:
            warnings.warn(
                f"the decoder cannot enter the loop of {name}, and runs after each of "
                "its iterations; make it an IterativeDetector, or "
                f"{_DECODE_AFTERWARDS}",
                stacklevel=1,
            )
        return False
    calls = ("forward", "__call__")
    if any(overrides(detector, IterativeDetector, call) for call in calls):
        raise InputError(
            f"{name} has its own forward, so the decoder cannot enter its loop; "
            f"{_DECODE_AFTERWARDS}"
        )
    return True
