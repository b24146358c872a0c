"""Linear multiuser detectors."""

import torch

from thiruwb_torch.detectors.base import Detection
from thiruwb_torch.detectors.joint.gaussian_beliefs import MmsePic, OnTheJointModel
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit

_DECORRELATOR_RIDGE = 1e-10


class Lmmse(OnTheJointModel):
    """The linear minimum mean-square error detector, on the `JointModel`.

    With M = (G + σ²)⁻¹, the LLR of bit k is 2·(M·z)ₖ / (σ²·Mₖₖ), which treats the
    remaining interference as Gaussian. With priors, it is one iteration of `MmsePic`.
    It maps an `Observation` to a `Detection` of [1, batch, users, symbols].

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> llr = Lmmse()(packets.observe(snr_db=20)).llr
        >>> llr.shape, bool((llr * packets.bits > 0).all())
        (torch.Size([2, 5, 200]), True)
    """

    def forward(
        self, observation: Observation, prior: PerBit | None = None
    ) -> Detection:
        """Return the LLRs, given optional priors [batch, users, symbols]."""
        return MmsePic(1)(observation, prior)


class Decorrelator(OnTheJointModel):
    """The zero-forcing detector: `Lmmse` with M = G⁻¹.

    Bits whose signatures depend on the others' get LLRs near zero. It maps an
    `Observation` to a `Detection` of [1, batch, users, symbols].

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> llr = Decorrelator()(packets.observe(snr_db=20)).llr
        >>> llr.shape, bool((llr * packets.bits > 0).all())
        (torch.Size([2, 5, 200]), True)
    """

    def forward(self, observation: Observation) -> Detection:
        """Return the LLRs of all bits."""
        model = observation.joint_model()
        noise = observation.chip_noise_variance[:, None, None]
        # The least ridge that makes a singular G invertible.
        rounding = 8 * torch.finfo(model.energy.dtype).eps
        ridge = max(_DECORRELATOR_RIDGE, rounding) * model.energy
        estimate, spread = model.solve(torch.where(ridge > 0, ridge, 1))
        llr = 2 * estimate / (noise * spread)
        return Detection(llr[None].to(noise.dtype))
