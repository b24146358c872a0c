"""The symbol detector: the decoder of the repetition code."""

from torch import Tensor

from thiruwb_torch.detectors.base import Layer
from thiruwb_torch.shapes import BitTotals, PerPulse


class SymbolDetector(Layer):
    """The paper's symbol detector, which sums the LLRs of a bit's pulses.

    It then tells each pulse what the bit's other pulses say:

        Λ = Σ λ₁ + prior,    λ₂ = Λ − weight·λ₁

    λ₁ and λ₂ are [users, frames, batch, symbols]. Λ and the prior have one frame.

    Examples:
        >>> import torch
        >>> layer = SymbolDetector()
        >>> pulse_llr = torch.tensor([1.0, 2.0, -0.5]).view(1, 3, 1, 1)
        >>> llr = layer(pulse_llr)
        >>> llr.item(), layer.feedback(llr, pulse_llr).flatten().tolist()
        (2.5, [1.5, 0.5, 3.0])
    """

    def forward(self, pulse_llr: PerPulse, prior: BitTotals | None = None) -> BitTotals:
        """Return each bit's LLR Λ."""
        llr = pulse_llr.sum(1, keepdim=True)
        return llr if prior is None else llr + prior

    def feedback(
        self, llr: BitTotals, pulse_llr: PerPulse, weight: Tensor | None = None
    ) -> PerPulse:
        """Return each pulse's prior λ₂ for the next iteration. No weight means 1."""
        if weight is None:
            return llr - pulse_llr
        return llr - weight * pulse_llr
