"""The conventional receiver, and the error rate of a lone user."""

from dataclasses import replace

import torch
from jaxtyping import Float, Inexact
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.base import energy
from thiruwb_torch.channels.layout import CHIP_RATE, Sampling
from thiruwb_torch.detectors.base import Detection, Detector
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.frontend.rake import Rake, select_fingers
from thiruwb_torch.shapes import PerBit


class MrcRake(Detector):
    """The conventional receiver, which decides on Σ A·y over a bit's frames.

    This is maximum-ratio combining. Its LLRs are those of a lone user: they ignore
    interference. It maps an `Observation` to a `Detection` of
    [1, batch, users, symbols].

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> MrcRake()(packets.observe(snr_db=10)).llr.shape
        torch.Size([2, 5, 200])
    """

    def forward(self, observation: Observation) -> Detection:
        """Return the LLRs of all bits."""
        amplitude = observation.amplitude
        pulse_llr = 2 * amplitude * observation.samples / observation.noise_variance
        llr = pulse_llr.sum(1).transpose(0, 1)
        return Detection(llr[None])

    def llr_of_first_user(self, observation: Observation) -> Tensor:
        return self(observation.of_first_user()).llr_by_iteration

    def needs(self, scenario: Setup) -> Needs:
        return replace(
            super().needs(scenario),
            own_fingers_only=True,
            takes_alphabets=True,
            static_shapes=True,
        )

    def multiplications(self, observation: Observation) -> PerBit:
        users, frames, batch, symbols = observation.shape
        device = observation.chip_noise_variance.device
        return torch.full((batch, users, symbols), 2 * frames, device=device)


def single_user_ber(
    taps: Inexact[Tensor, "*responses taps"],
    rake: Rake,
    noise_variance: float,
    *,
    sampling: Sampling = CHIP_RATE,
) -> Float[Tensor, "*responses"]:
    """Return a lone user's BER, Q(√(captured energy / σ²)), for each response.

    Its mean over a channel's responses is the single-user bound.

    Args:
        taps: Responses, [..., taps].
        rake: The fingers, which capture the energy.
        noise_variance: σ².
        sampling: The layout of the taps, as in their `Link`.

    Examples:
        >>> round(float(single_user_ber(torch.ones(1), Rake(), 0.1)), 6)
        0.000783
    """
    if not noise_variance > 0:
        raise InputError(f"noise_variance must be positive, not {noise_variance!r}")
    captured = energy(select_fingers(rake, taps, sampling))
    return torch.special.erfc((captured / (2 * noise_variance)).sqrt()) / 2
