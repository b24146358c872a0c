"""The symbol detector: the decoder of the repetition code."""

from torch import Tensor

from thiruwb_torch.detectors.base import Layer
from thiruwb_torch.shapes import BitTotals, PerPulse


class SymbolDetector(Layer):
    """The paper's symbol detector, which sums a bit's pulse LLRs into Λ and tells each pulse what the others say.

        Λ = Σ λ₁ + prior,    λ₂ = Λ − weight·λ₁

    λ₁ and λ₂ are [users, frames, batch, symbols]. Λ and the prior have one frame.

    Examples:
        >>> import torch
        >>> layer, pulse_llr = SymbolDetector(), torch.tensor([1.0, 2.0, -0.5]).view(1, 3, 1, 1)
        >>> llr = layer(pulse_llr)
        >>> llr.item(), layer.feedback(llr, pulse_llr).flatten().tolist()
        (2.5, [1.5, 0.5, 3.0])
    """

    compilable = True

    def forward(self, pulse_llr: PerPulse, prior: BitTotals | None = None) -> BitTotals:
        """Return Λ."""
        llr = pulse_llr.sum(1, keepdim=True)
        return llr if prior is None else llr + prior

    def feedback(self, llr: BitTotals, pulse_llr: PerPulse, weight: Tensor | None = None) -> PerPulse:
        """Return λ₂. A weight of None is 1."""
        return llr - (pulse_llr if weight is None else weight * pulse_llr)
