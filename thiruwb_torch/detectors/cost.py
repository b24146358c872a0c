"""The multiplications that a detector spends, counted from the collisions that occurred."""

import torch

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.chip_cancellation import ChipCancellation
from thiruwb_torch.detectors.enumeration import Enumerating
from thiruwb_torch.detectors.hybrid import Hybrid
from thiruwb_torch.detectors.joint.gaussian_beliefs import ExpectationPropagation, MmsePic
from thiruwb_torch.detectors.joint.linear import Decorrelator, Lmmse
from thiruwb_torch.detectors.soft_cancellation import SoftCancellation
from thiruwb_torch.detectors.turbo import TurboDetector
from thiruwb_torch.frontend.joint.choice import joint_model
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit

# a·m, its square, and λ₁'s product and division.
_PER_CHIP = 4
# A bit's cavity and its new belief.
_PER_BELIEF = 6


def multiplications(detector: Detector, observation: Observation) -> PerBit:
    """Multiplications and divisions for each bit in one iteration, as [batch, users, symbols].

    A pulse costs 3 for each collider that it cancels. On top of that it costs 2 if it enumerates none, and
    2ⁿ·(n + 5) + 1 if it enumerates n. A chip that a bit reaches costs 4. A joint detector's bit costs its share of the
    factorisation, which for K users is K²/3 + 2K + 6. Work that all iterations share, additions, exp, log and tanh are
    not counted.

    >>> import thiruwb_torch as uwb
    >>> observation = uwb.simulate(uwb.Scenario(), 1, torch.Generator().manual_seed(0)).observe(10)
    >>> int(multiplications(uwb.MmsePic(), observation)[0, 0, 0])
    24
    """
    if isinstance(detector, MmsePic | ExpectationPropagation | Lmmse | Decorrelator):
        users, _, batch, symbols = observation.shape
        each = round(joint_model(observation.collisions).multiplications) + _PER_BELIEF
        return torch.full((batch, users, symbols), each, device=observation.samples.device)
    if not isinstance(detector, TurboDetector):
        raise InputError(f"detector is a {type(detector).__name__}; only turbo and joint linear detectors are counted")
    pulse_detector, collisions = detector.pulse_detector, observation.collisions
    if isinstance(pulse_detector, ChipCancellation):
        return _PER_CHIP * (pulse_detector.front_end(observation).signatures.amplitude != 0).sum(1).transpose(0, 1)
    colliders = collisions.pairs.total((collisions.pair_power() > 0).long())
    if isinstance(pulse_detector, Enumerating):
        enumerated = collisions.pairs.total((pulse_detector.split(collisions).gain != 0).long())
    elif isinstance(pulse_detector, SoftCancellation):
        enumerated = torch.zeros_like(colliders)
    else:
        raise InputError(f"detector uses {type(pulse_detector).__name__}; only built-in pulse detectors are counted")
    cancelled = colliders - enumerated if isinstance(pulse_detector, SoftCancellation | Hybrid) else 0
    cost = 3 * cancelled + torch.where(enumerated == 0, 2, 2**enumerated * (enumerated + 5) + 1)
    return cost.sum(1).transpose(0, 1)
