"""The noise variance of a recording that does not state it."""

import torch

from thiruwb_torch._kernels.windows import spread
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.tensor_checks import require_tensor
from thiruwb_torch.channels.base import energy
from thiruwb_torch.detectors.soft_cancellation import SoftCancellation
from thiruwb_torch.detectors.turbo import TurboDetector
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.link.link import Link, pulses_of, superpose
from thiruwb_torch.link.pulses import per_bit
from thiruwb_torch.shapes import PerPacket, Signal

_ROUNDS = 8
_UNSETTLED = 4
# The lowest estimate, as a share of the received power: a noiseless recording must still give finite LLRs.
_FLOOR = 1e-12


@torch.no_grad()
def estimate_noise_variance(received: Signal, link: Link) -> PerPacket:
    """Estimate σ² by expectation–maximisation: detect, subtract the expected signal, and measure what is left.

    Interference that the link does not describe counts as noise.

    Args:
        received: The chips, [batch, chips]. They may stop short of the link's end.
        link: Their link.

    Returns:
        σ² for each packet, [batch].

    Examples:
        >>> import thiruwb_torch as uwb
        >>> generator = torch.Generator().manual_seed(0)
        >>> link = uwb.System(symbols=20).draw_link(uwb.Ieee3a(), 2, generator)
        >>> received = link.transmit(link.random_bits(generator)) + link.random_noise(0.1, generator)
        >>> [round(variance, 2) for variance in estimate_noise_variance(received, link).tolist()]
        [0.1, 0.1]
    """
    require_tensor("received", received, {"batch": link.batch, "chips": None}, link.device)
    received = received[:, : link.chips]
    chips = received.shape[1]
    dimensions = chips * (2 if received.is_complex() else 1)
    variance = power = energy(received) / dimensions
    if not bool((power > 0).all()):
        raise InputError("received is all zeros or not finite, so it has no noise variance; check the recording")
    padded = torch.nn.functional.pad(received, (0, link.chips - chips))
    detector = TurboDetector(SoftCancellation(true_variance=True), iterations=6, damping=0.2)
    pulses, powers = pulses_of(link, link.taps.dtype.to_real()), link.taps.abs().square()
    for _ in range(_ROUNDS):
        soft_bits = torch.tanh(detector(Rake()(padded, link, variance)).llr / 2)
        unexplained = (received - superpose(link, soft_bits)[:, :chips]).abs().square()
        doubt = (pulses.spreading**2 * per_bit(1 - soft_bits**2)).to(powers.dtype)
        uncertain = spread(doubt, pulses.starts(), powers, link.chips)[:, :chips]
        # At high SNR one bit that the detector cannot settle would outweigh all the noise, so its chips are left out.
        settled = uncertain <= torch.maximum(_UNSETTLED * variance, uncertain.sort(1).values[:, chips // 2])[:, None]
        mean = ((unexplained + uncertain) * settled).sum(1) / settled.sum(1)
        variance = torch.maximum(mean * chips / dimensions, _FLOOR * power)
    return variance
