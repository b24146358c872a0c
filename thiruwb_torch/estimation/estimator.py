"""The layer that stands between the chips and a detector that is not told the channel."""

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch._support.tensor_checks import require_finite, require_tensor
from thiruwb_torch.channels.base import energy
from thiruwb_torch.detectors.base import Detector, Layer, detect
from thiruwb_torch.estimation.reception import Reception
from thiruwb_torch.estimation.solve import scaled_profile, solve_taps
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.frontend.rake import Rake, working_type
from thiruwb_torch.frontend.sources import Recorded
from thiruwb_torch.link.link import Link, pulses_of, require_pilots
from thiruwb_torch.link.pulses import per_bit
from thiruwb_torch.shapes import Pilots, Profile, Signal

MAX_ROUNDS = 100
# No tap is ruled out altogether, so enough evidence overcomes a wrong profile.
_LEAST_SHARE = 1e-4


class ChannelEstimator(Layer):
    """The front end for unknown taps and noise: it takes the place of `Rake` where each user's first symbols are known.

    With X what the known pulses put on the chips r, it finds all users' taps together:

        h = (XᴴX + σ²/λ)⁻¹·Xᴴr

    The result is an `Observation` of the symbols after the pilots, whose `link.taps` and `chip_noise_variance` are the
    estimates.

    Args:
        rake: The fingers to combine, once the taps are found.
        rounds: How often the detector's soft bits join the pilots in X, to refine the taps.
        profile: The mean power of each tap, [taps]. λ is this times a level that is estimated for each user. None gives
            least squares.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> generator = torch.Generator().manual_seed(0)
        >>> link = uwb.System(symbols=50).draw_link(uwb.Ieee3a(), 2, generator)
        >>> bits = link.random_bits(generator)
        >>> received = link.transmit(bits) + link.random_noise(0.01, generator)
        >>> detector = uwb.TurboDetector(uwb.SoftCancellation())
        >>> observation = ChannelEstimator(uwb.Rake(25), rounds=1)(received, link, bits[..., :8], detector)
        >>> torch.equal(detector(observation).llr.sign(), bits[..., 8:])
        True
    """

    profile: Tensor | None

    def __init__(self, rake: Rake, *, rounds: int = 0, profile: Profile | None = None) -> None:
        super().__init__()
        if not isinstance(rake, Rake):
            raise InputError(f"rake must be a Rake, not {rake!r}")
        self.rake, self.rounds = rake, require_integer("rounds", rounds, 0, MAX_ROUNDS)
        if profile is not None:
            require_finite("profile", require_tensor("profile", profile, {"taps": None}))
            if profile.is_complex() or bool((profile < 0).any()) or not bool(profile.any()):
                raise InputError("profile must hold the mean power of each tap, as taps.abs().square().mean(0) does")
            profile = (profile / profile.sum()).clamp(min=_LEAST_SHARE / len(profile))
        self.register_buffer("profile", profile, persistent=False)

    def forward(self, received: Signal, link: Link, pilots: Pilots, detector: Detector | None = None) -> Observation:
        """Estimate the taps from chips [batch, chips] and pilots of ±1 [batch, users, pilots], and observe the rest.

        The values of `link.taps` are not used, only their number. Rounds of refinement need the `detector`.
        """
        require_tensor("received", received, {"batch": link.batch, "chips": None}, link.device)
        require_pilots(link, pilots)
        require_finite("received", received)
        count, taps, dtype = pilots.shape[2], link.taps.shape[2], working_type(received, received)
        if received.shape[1] < link.chips:
            raise InputError(
                f"received has {received.shape[1]} {link.sampling._unit}, but this link fills {link.chips}"
            )
        if self.profile is None:
            require_enough_pilots(
                "a profile",
                count,
                link.users,
                taps,
                link.frames_per_symbol,
                link.chips_per_frame * link.sampling.stride,
            )
        else:
            require_tensor("profile", self.profile, {"taps": taps})
        pulses = pulses_of(link, dtype.to_real())
        known = pulses.spreading[..., :count] * per_bit(pilots).to(dtype.to_real())
        return self.observe(Reception(Recorded(received.to(dtype)), pulses, known, taps), detector)

    def observe(self, reception: Reception, detector: Detector | None) -> Observation:
        if self.rounds and not isinstance(detector, Detector):
            raise InputError("detector is needed, since its decisions refine the taps; pass it, or refine nothing")
        observation = self._estimated(reception, None)
        for _ in range(self.rounds):
            assert detector is not None
            found = detect(detector, observation)
            observation = self._estimated(reception, found.llr if found.symbol_llr is None else found.symbol_llr)
        return observation

    def _estimated(self, reception: Reception, symbol_llr: Tensor | None) -> Observation:
        equations, dtype = reception.equations(symbol_llr), reception.received.dtype
        prior = None if self.profile is None else scaled_profile(self.profile.to(equations.sent))
        taps, variance = solve_taps(equations, prior)
        # A detector squares the variance and each user's energy, which must not underflow.
        least = torch.finfo(dtype).tiny ** 0.4
        variance = variance.to(dtype.to_real()).clamp(min=least)
        return reception.observe(self.rake, _with_least_energy(taps, least).to(dtype), variance)


def _with_least_energy(taps: Tensor, least: float) -> Tensor:
    """Return taps scaled up to this energy, if a prior has shrunk them below it.

    Such a user's LLRs stay next to 0, and keep their signs.
    """
    found = energy(taps)[..., None]
    is_faint = (found < least) & (found > 0)
    return taps * (least / found.where(is_faint, least)).sqrt()


def require_enough_pilots(prior: str, pilots: int, users: int, taps: int, frames: int, chips_per_frame: int) -> None:
    """For least squares, which needs more chips than taps."""
    needed = users * taps // (frames * min(chips_per_frame, users * taps)) + 1
    if pilots < needed:
        raise InputError(
            f"{pilots} pilots cover too few chips to find {users * taps:,} taps and the noise by least squares; send "
            f"at least {needed}, or use {prior}"
        )
