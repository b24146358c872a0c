"""Soft cancellation on the chips themselves."""

from torch import Tensor

from thiruwb_torch._support.checks import require_integer
from thiruwb_torch.detectors.base import PulseDetector
from thiruwb_torch.frontend.chips import Chips
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit


class ChipCancellation(PulseDetector):
    """The paper's soft cancellation, with a chip in place of a Rake sample. It is not in the paper.

    With a what a bit puts on a chip, and m = tanh(λ₂/2) the soft bit that this chip is told:

        λ₁ = 2a·(r − Σ a·m) / (σ² + Σ a²·(1 − m²)),    over the other bits on that chip

    Chips have independent noise, which Rake samples have not, so it reaches the matched-filter bound under loads where
    `SoftCancellation` stalls. The cost is pulses × taps at any load. Priors and LLRs are
    [users, chips of a bit, batch, symbols]. Under a modulation each value of a symbol has its own a, and
    λ₁ = (a·residual − a²/2)/variance for each.

    Args:
        taps: Cancel only the first taps, and count the rest as noise. None takes all, whatever the Rake's fingers.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> detector = uwb.TurboDetector(ChipCancellation(), iterations=4, damping=0.3)
        >>> bool((detector(packets.observe(snr_db=20)).llr * packets.bits > 0).all())
        True
    """

    takes_alphabets = True

    def __init__(self, *, taps: int | None = None) -> None:
        super().__init__()
        self.taps = None if taps is None else require_integer("taps", taps)

    def front_end(self, observation: Observation) -> Chips:
        return observation.chips(self.taps, idle=False)

    def forward(self, chips: Chips, prior: Tensor | None) -> Tensor:  # type: ignore[override]
        """Return λ₁ for the priors λ₂, which are for each bit and chip."""
        expected = chips.expected(prior)
        # A sum over the other bits is the sum over all, less the bit's own term.
        residual = chips.at(chips.samples - expected.total_mean) + expected.mean
        variance = chips.at(chips.noise_variance + expected.total_variance) - expected.variance
        return chips.llr(residual, variance)

    def without_prior(self, chips: Chips) -> Tensor:  # type: ignore[override]
        return self(chips, None)

    def multiplications(self, observation: Observation) -> PerBit:
        # a·m, its square, and λ₁'s product and division.
        return 4 * (self.front_end(observation).amplitude != 0).sum(1).transpose(0, 1)
