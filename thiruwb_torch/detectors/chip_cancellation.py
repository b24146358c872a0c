"""Soft cancellation on the chips themselves."""

from dataclasses import replace
from typing import cast

from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch.detectors.base import PulseDetector
from thiruwb_torch.detectors.cleaners.base import Cleaner
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.detectors.showing import show
from thiruwb_torch.frontend.chips import Chips
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit

# The names under which an inspection gets the residual, before and after cleaning, and the weight that each chip keeps.
SHOWN_RESIDUALS = ("residual", "cleaned residual", "chip weight")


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
        cleaner: What cleans the residual r − Σ a·m of all bits in each iteration, against a scenario's impairments.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> detector = uwb.TurboDetector(ChipCancellation(), iterations=4, damping=0.3)
        >>> bool((detector(packets.observe(snr_db=20)).llr * packets.bits > 0).all())
        True
    """

    takes_alphabets = True

    def __init__(self, *, taps: int | None = None, cleaner: Cleaner | None = None) -> None:
        super().__init__()
        self.taps = None if taps is None else require_integer("taps", taps)
        if cleaner is not None:
            if not isinstance(cleaner, Cleaner):
                raise InputError(f"cleaner must be an instance of a Cleaner, such as Notch(), not {cleaner!r:.60}")
            self._modules["cleaner"] = cleaner

    @property
    def cleaner(self) -> Cleaner | None:
        """The cleaner, if there is one."""
        return cast(Cleaner | None, self._modules.get("cleaner"))

    def needs(self, scenario: Setup) -> Needs:
        needs, system = super().needs(scenario), scenario.system
        if self.cleaner is None:
            return needs
        # A cleaner looks along the whole time axis, with some channels for each chip.
        chips = system.symbols * system.frames_per_symbol * system.chips_per_frame
        return replace(needs, values=4 * chips, independent_symbols=False)

    def front_end(self, observation: Observation) -> Chips:
        return observation.chips(self.taps, idle=self.cleaner is not None)

    def forward(self, chips: Chips, prior: Tensor | None) -> Tensor:  # type: ignore[override]
        """Return λ₁ for the priors λ₂, which are for each bit and chip."""
        expected = chips.expected(prior)
        residual, variance = chips.samples - expected.total_mean, chips.noise_variance + expected.total_variance
        if self.cleaner is not None:
            residual, variance = _cleaned(self.cleaner, residual, variance, chips.gaussian_variance)
        # A sum over the other bits is the sum over all, less the bit's own term.
        return chips.llr(chips.at(residual) + expected.mean, chips.at(variance) - expected.variance)

    def without_prior(self, chips: Chips) -> Tensor:  # type: ignore[override]
        return self(chips, None)

    def multiplications(self, observation: Observation) -> PerBit:
        # a·m, its square, and λ₁'s product and division.
        if self.cleaner is not None:
            raise InputError(f"{type(self.cleaner).__name__} does not count its multiplications; count without it")
        return 4 * (self.front_end(observation).amplitude != 0).sum(1).transpose(0, 1)


def _cleaned(cleaner: Cleaner, residual: Tensor, variance: Tensor, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
    found = cleaner(residual, variance, noise_variance)
    is_pair = isinstance(found, tuple) and len(found) == 2 and all(isinstance(part, Tensor) for part in found)
    if not is_pair or found[0].shape != residual.shape or found[1].ndim != 3:
        raise InputError(
            f"{type(cleaner).__name__} must return a residual {list(residual.shape)}, and a noise variance with three "
            "axes"
        )
    total = variance + (found[1] - noise_variance)
    for name, values in zip(SHOWN_RESIDUALS, (residual, found[0], variance / total), strict=True):
        show(name, values)
    return found[0], total
