"""What a cleaner is, and the operations along the time axis that cleaners share."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from thiruwb_torch.detectors.base import Layer
from thiruwb_torch.shapes import OnTheTimeAxis


class Cleaner(Layer):
    """The base of what `ChipCancellation` runs on its residual in each iteration, against what its model does not know.

    The residual e = r − Σ a·m should have the variance s = σ² + Σ a²·(1 − m²). Working on it, and not on the chips r,
    lets a cleaner tell an outlier from a collision. Any parameters can be trained. On a CPU several threads call one
    cleaner at once, so it must store nothing on `self`.

    Examples:
        >>> class Student(Cleaner):
        ...     def forward(self, residual, variance, noise_variance):
        ...         return residual, noise_variance + (residual**2 - 4 * variance).relu()
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(impairments=[uwb.Impulsive()]), 1, torch.Generator().manual_seed(0))
        >>> uwb.TurboDetector(uwb.ChipCancellation(cleaner=Student()))(packets.observe(snr_db=10)).llr.shape
        torch.Size([1, 5, 200])
    """

    def forward(self, residual: OnTheTimeAxis, variance: Tensor, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return a better residual, and the noise variance to assume on each chip in place of σ².

        Args:
            residual: e, in time order and with the idle chips, [batch, chips, parts]. A complex chip has two parts.
            variance: s, in the same shape.
            noise_variance: σ², [batch, 1, 1].
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(residual, variance, noise_variance)")


def chip_power(values: Tensor) -> Tensor:
    """Return the mean square of each chip's parts, [batch, chips, 1]."""
    return values.square() if values.shape[2] == 1 else values.square().mean(2, keepdim=True)


def local_mean(values: Tensor, width: int) -> Tensor:
    """Return the mean of values [batch, chips, parts] over an odd number of chips around each."""
    return avg_pool1d(values.mT, width, 1, width // 2, count_include_pad=False).mT


def fast_length(chips: int) -> int:
    """Return a length of at least that many chips whose Fourier transform is quick."""
    unit = 1 << max(0, chips.bit_length() - 3)
    return -(-chips // unit) * unit


def spectrum_of(residual: Tensor) -> Tensor:
    """Return the spectrum [batch, bins] of real or complex chips [batch, chips, parts]."""
    size = fast_length(residual.shape[1])
    if residual.shape[2] == 1:
        return torch.fft.rfft(residual[..., 0], size)
    return torch.fft.fft(torch.complex(residual[..., 0], residual[..., 1]), size)


def chips_of(spectrum: Tensor, like: Tensor) -> Tensor:
    """Return the inverse of `spectrum_of`."""
    if like.shape[2] == 1:
        return torch.fft.irfft(spectrum, fast_length(like.shape[1]))[:, : like.shape[1], None]
    return torch.view_as_real(torch.fft.ifft(spectrum))[:, : like.shape[1]]


def over_the_median(spectrum: Tensor) -> Tensor:
    """Return each bin's power over the median bin's."""
    power = spectrum.real**2 + spectrum.imag**2
    return power / power.detach().median(1, keepdim=True).values.clamp(min=torch.finfo(power.dtype).tiny ** 0.5)
