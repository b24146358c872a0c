"""Soft interference cancellation on the chips themselves."""

from dataclasses import replace
from typing import Any, cast

from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch.channels.layout import Sampling
from thiruwb_torch.detectors.base import PulseDetector
from thiruwb_torch.detectors.cleaners.base import (
    Cleaner,
    cleaned_by,
    require_to_take_samples,
)
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.detectors.showing import show
from thiruwb_torch.frontend.chips import Chips
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit

# The names under which an inspection gets the residual before and after cleaning, and
# the weight that each chip keeps.
SHOWN_RESIDUALS = ("residual", "cleaned residual", "chip weight")


class ChipCancellation(PulseDetector):
    """Soft interference cancellation with a chip in place of a Rake sample.

    It is not in the paper. Let a be what a bit puts on a chip, and m = tanh(λ₂/2) the
    soft bit that this chip is told. With sums over the other bits on that chip:

        λ₁ = 2a·(r − Σ a·m) / (σ² + Σ a²·(1 − m²))

    Chips have independent noise, which Rake samples have not, so it reaches the
    matched-filter bound under loads where `SoftCancellation` stalls. The cost is
    pulses × taps at any load. Priors and LLRs are
    [users, chips of a bit, batch, symbols]. Under a modulation each value of a symbol
    has its own a, and λ₁ = (a·residual − a²/2)/variance for each.

    Args:
        taps: Cancel only the first taps, and count the rest as noise. None takes all,
            whatever the Rake's fingers.
        cleaner: An interference suppressor (`Cleaner`) against a scenario's
            impairments. It runs on the residual r − Σ a·m of all bits in each
            iteration.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> detector = uwb.TurboDetector(ChipCancellation(), iterations=4, damping=0.3)
        >>> bool((detector(packets.observe(snr_db=20)).llr * packets.bits > 0).all())
        True
    """

    def __init__(
        self, *, taps: int | None = None, cleaner: Cleaner | None = None
    ) -> None:
        super().__init__()
        self.taps = None if taps is None else require_integer("taps", taps)
        if cleaner is None:
            return
        if not isinstance(cleaner, Cleaner):
            raise InputError(
                "cleaner must be an instance of a Cleaner, such as Notch(), not "
                f"{cleaner!r:.60}"
            )
        self._modules["cleaner"] = cleaner

    @property
    def cleaner(self) -> Cleaner | None:
        """The interference suppressor, if there is one."""
        return cast(Cleaner | None, self._modules.get("cleaner"))

    def needs(self, scenario: Setup) -> Needs:
        needs = replace(super().needs(scenario), takes_alphabets=True)
        if self.cleaner is None:
            return needs
        system = scenario.system
        stride = system.antennas * system.samples_per_chip
        if stride > 1:
            require_to_take_samples(self.cleaner)
        # A cleaner looks along the whole time axis, with some channels for each chip.
        chips = system.symbols * system.frames_per_symbol * system.chips_per_frame
        samples = chips * stride
        return replace(needs, values=4 * samples, independent_symbols=False)

    def front_end(self, observation: Observation) -> Chips:
        return observation.chips(self.taps, idle=self.cleaner is not None)

    def forward(self, chips: Chips, prior: Tensor | None) -> Tensor:  # type: ignore[override]
        """Return the extrinsic LLRs λ₁ for the priors λ₂, for each bit and chip."""
        expected = chips.expected(prior)
        residual = chips.samples - expected.total_mean
        variance = chips.noise_variance + expected.total_variance
        if self.cleaner is not None:
            residual, variance = _cleaned(
                self.cleaner,
                residual,
                variance,
                chips.gaussian_variance,
                chips.sampling,
            )
        # A sum over the other bits is the sum over all, less the bit's own term.
        own_residual = chips.at(residual) + expected.mean
        own_variance = chips.at(variance) - expected.variance
        return chips.llr(own_residual, own_variance)

    def without_prior(self, chips: Chips) -> Tensor:  # type: ignore[override]
        return self(chips, None)

    def multiplications(self, observation: Observation) -> PerBit:
        if self.cleaner is not None:
            raise InputError(
                f"{type(self.cleaner).__name__} does not count its multiplications; "
                "count without it"
            )
        is_reached = self.front_end(observation).amplitude != 0
        # Each chip costs a·m, its square, and the product and the division in λ₁.
        return 4 * is_reached.sum(1).transpose(0, 1)


def _cleaned(
    cleaner: Cleaner,
    residual: Tensor,
    variance: Tensor,
    noise_variance: Tensor,
    sampling: Sampling,
) -> tuple[Tensor, Tensor]:
    """Run an interference suppressor, and return the new residual and its variance."""
    returned = cleaned_by(cleaner, residual, variance, noise_variance, sampling)
    if not _is_residual_and_variance(returned, residual):
        raise InputError(
            f"{type(cleaner).__name__} must return a residual {list(residual.shape)}, "
            "and a noise variance with three axes"
        )
    new_residual, new_noise_variance = returned
    new_variance = variance + (new_noise_variance - noise_variance)

    # The pictures are of one signal in time, so they get the first antenna's.
    shown = (residual, new_residual, variance / new_variance)
    for name, values in zip(SHOWN_RESIDUALS, shown, strict=True):
        show(name, values[:, :: sampling.antennas])
    return new_residual, new_variance


def _is_residual_and_variance(returned: Any, residual: Tensor) -> bool:
    is_pair = isinstance(returned, tuple) and len(returned) == 2
    if not is_pair or not all(isinstance(part, Tensor) for part in returned):
        return False
    new_residual, noise_variance = returned
    return new_residual.shape == residual.shape and noise_variance.ndim == 3
