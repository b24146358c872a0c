"""The base of the interference suppressors, and their operations on the time axis."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from thiruwb_torch.detectors.base import Layer
from thiruwb_torch.shapes import OnTheTimeAxis


class Cleaner(Layer):
    """The base of the interference suppressors that `ChipCancellation` can run.

    In each iteration a suppressor is given the residual, and works against what the
    detector's model leaves out, such as impulses, tones and hidden users.

    With chips r, and for each pulse its amplitude a on a chip and its soft bit m, the
    residual e = r − Σ a·m should have the variance s = σ² + Σ a²·(1 − m²). Working on
    e, and not on r, lets a suppressor tell an outlier from a collision.

    Any parameters can be trained. On a CPU several threads call one suppressor at once,
    so it must store nothing on `self`.

    Examples:
        >>> class Student(Cleaner):
        ...     def forward(self, residual, variance, noise_variance):
        ...         excess = (residual**2 - 4 * variance).relu()
        ...         return residual, noise_variance + excess
        >>> import thiruwb_torch as uwb
        >>> scenario = uwb.Scenario(impairments=[uwb.Impulsive()])
        >>> packets = uwb.simulate(scenario, 1, torch.Generator().manual_seed(0))
        >>> detector = uwb.TurboDetector(uwb.ChipCancellation(cleaner=Student()))
        >>> detector(packets.observe(snr_db=10)).llr.shape
        torch.Size([1, 5, 200])
    """

    def forward(
        self, residual: OnTheTimeAxis, variance: Tensor, noise_variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return a better residual, and each chip's noise variance in place of σ².

        Args:
            residual: The residual e, in time order and with the idle chips, [batch,
                chips, parts]. A real chip has one part, and a complex chip two.
            variance: Its expected variance s, in the same shape.
            noise_variance: The variance σ² of the Gaussian noise, [batch, 1, 1].
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define "
            "forward(residual, variance, noise_variance)"
        )


def chip_power(values: Tensor) -> Tensor:
    """Return the mean square of each chip's parts, [batch, chips, 1]."""
    if values.shape[2] == 1:
        return values.square()
    return values.square().mean(2, keepdim=True)


def local_mean(values: Tensor, width: int) -> Tensor:
    """Return the moving average of values [batch, chips, parts], over an odd width."""
    return avg_pool1d(
        values.mT, width, stride=1, padding=width // 2, count_include_pad=False
    ).mT


def fast_length(chips: int) -> int:
    """Return a length of at least that many chips whose Fourier transform is quick."""
    # The length is at most 8 times a power of two, so it has only small factors.
    unit = 2 ** max(0, chips.bit_length() - 3)
    return math.ceil(chips / unit) * unit


def spectrum_of(residual: Tensor) -> Tensor:
    """Return the spectrum [batch, bins] of chips [batch, chips, parts]."""
    _, chips, parts = residual.shape
    size = fast_length(chips)
    if parts == 1:
        return torch.fft.rfft(residual[..., 0], size)
    return torch.fft.fft(torch.complex(residual[..., 0], residual[..., 1]), size)


def chips_of(spectrum: Tensor, like: Tensor) -> Tensor:
    """Invert `spectrum_of`, and return chips in the shape of `like`."""
    _, chips, parts = like.shape
    if parts == 1:
        return torch.fft.irfft(spectrum, fast_length(chips))[:, :chips, None]
    return torch.view_as_real(torch.fft.ifft(spectrum))[:, :chips]


def over_the_median(spectrum: Tensor) -> Tensor:
    """Return each bin's power, divided by the median power of its packet's bins."""
    power = spectrum.real**2 + spectrum.imag**2
    median = power.detach().median(1, keepdim=True).values
    floor = torch.finfo(power.dtype).tiny ** 0.5
    return power / median.clamp(min=floor)
