"""The symbol detector: the decoder of the repetition code."""

from torch import Tensor

from thiruwb_torch.detectors.base import Layer


class SymbolDetector(Layer):
    """Sums a bit's pulse LLRs into Λ, and hands each pulse what the others say: λ₂ = Λ − weight·λ₁.

    λ₁ and λ₂ are [users, frames, batch, symbols]. Λ and an outside prior have one frame.
    """

    compilable = True

    def forward(self, pulse_llr: Tensor, prior: Tensor | None = None) -> Tensor:
        llr = pulse_llr.sum(1, keepdim=True)
        return llr if prior is None else llr + prior

    def feedback(self, llr: Tensor, pulse_llr: Tensor, weight: Tensor | None = None) -> Tensor:
        return llr - (pulse_llr if weight is None else weight * pulse_llr)
