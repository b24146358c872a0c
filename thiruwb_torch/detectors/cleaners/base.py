"""The base of the interference suppressors, and their operations on the time axis."""

import inspect
import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from thiruwb_torch._kernels import repeatable
from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.layout import Sampling
from thiruwb_torch.detectors.base import Layer
from thiruwb_torch.shapes import OnTheTimeAxis


class Cleaner(Layer):
    """The base of the interference suppressors that `ChipCancellation` can run.

    In each iteration a suppressor is given the residual, and works against what the
    detector's model leaves out, such as impulses, tones and hidden users.

    With chips r, and for each pulse its amplitude a on a chip and its soft bit m, the
    residual e = r − Σ a·m should have the variance s = σ² + Σ a²·(1 − m²). Working on
    e, and not on r, lets a suppressor tell an outlier from a collision.

    With several antennas or samples a chip, the time axis holds interleaved samples.
    `forward` is then also given their layout as `sampling`, and a suppressor without
    that argument is refused.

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


def require_to_take_samples(cleaner: Cleaner) -> None:
    """Refuse a suppressor that would mistake interleaved samples for chips."""
    if "sampling" not in inspect.signature(cleaner.forward).parameters:
        raise InputError(
            f"{type(cleaner).__name__} is written for one sample of each chip; set "
            "system.antennas=1 and system.samples_per_chip=1, or use a cleaner whose "
            "forward has the argument sampling, such as Robust (chip_robust)"
        )


def cleaned_by(
    cleaner: Cleaner,
    residual: Tensor,
    variance: Tensor,
    noise_variance: Tensor,
    sampling: Sampling,
) -> tuple[Tensor, Tensor]:
    """Call a suppressor, and tell it the sampling if a chip has several samples."""
    if sampling.stride == 1:
        return cleaner(residual, variance, noise_variance)
    require_to_take_samples(cleaner)
    return cleaner(residual, variance, noise_variance, sampling=sampling)


def by_chip(values: Tensor, sampling: Sampling) -> Tensor:
    """Return values [batch, samples, parts] as [batch, chips, a chip's values]."""
    return values.unflatten(1, (-1, sampling.stride)).flatten(2)


def on_samples(values: Tensor, sampling: Sampling) -> Tensor:
    """Repeat values [batch, chips, 1] for all samples of their chips."""
    return values[:, :, None].expand(-1, -1, sampling.stride, -1).flatten(1, 2)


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


def over_the_median(
    spectrum: Tensor, bands: int = 1, is_complex: bool = False
) -> Tensor:
    """Return each bin's power, divided by the median power of its packet's bins.

    An oversampled spectrum has several bands of the chip rate. The loudest band's
    median counts, or the users' own signal would stand out as a peak over the rest.
    """
    power = spectrum.real**2 + spectrum.imag**2
    bins = power.detach()
    if is_complex and bands > 1:
        # The first band lies to both sides of 0.
        bins = bins.roll(bins.shape[1] // (2 * bands), 1)
    medians = [repeatable.median(band, 1) for band in bins.tensor_split(bands, 1)]
    median = torch.stack(medians, 1).amax(1, keepdim=True)
    floor = torch.finfo(power.dtype).tiny ** 0.5
    return power / median.clamp(min=floor)
