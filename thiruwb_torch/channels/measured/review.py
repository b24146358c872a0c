"""The net under all readers: what was cut, whether the rest looks like a channel, and its profile for a picture."""

from dataclasses import dataclass

import numpy as np

from thiruwb_torch.channels.base import DelayProfile
from thiruwb_torch.channels.measured.align import leading_noise
from thiruwb_torch.channels.measured.response import Reading, Response, warn
from thiruwb_torch.channels.measured.shape import decays, is_spectrum

_LEAST_JUDGED = 8
_MOST_JUDGED = 500
_MOST_BINS = 4096
# Neighbours correlate by 0.64 at two samples a chip, and by about 0.4 in a measured response at one.
_MOST_ALIKE = 0.45
# How far one response strays from that.
_ALIKE_MARGIN = 0.35


@dataclass(frozen=True)
class Aligned:
    response: Response
    first_path: float
    period_ns: float
    chips: np.ndarray  # all of them, from the first path on: [chips], or [antennas, chips]

    def delays_ns(self) -> np.ndarray:
        """Of each sample as read, from the first path."""
        times = self.response.times_ns
        if times is None:
            return (np.arange(len(self.response.values)) - self.first_path) * self.period_ns
        kept = slice(int(self.first_path), None)
        return times - times[kept][self.response.values[kept] != 0].min()


def misgiving(responses: list[Response]) -> str | None:
    """Why most of a file's responses do not look like impulse responses, with the settings that may mend it."""
    judged = [_by_delay(r) for r in _some(responses) if np.count_nonzero(r.values) >= _LEAST_JUDGED]
    if judged and np.mean(list(map(is_spectrum, judged))) > 0.5:
        return "it looks like a frequency response. If it is, set channel.frequency_step_mhz"
    if judged and np.mean(list(map(decays, judged))) < 0.5:
        return (
            "its energy does not die away. Check channel.layout, channel.columns and channel.unit; for a frequency "
            "response name its columns or set channel.frequency_step_mhz"
        )
    return None


def _by_delay(response: Response) -> np.ndarray:
    """Rays may be listed in any order."""
    if response.times_ns is None:
        return response.values
    return response.values[response.times_ns.argsort(kind="stable")]


def _look_oversampled(responses: list[Response]) -> bool:
    """Whether each sample resembles the last in sign or phase, as those of a pulse do, and independent taps do not."""
    correlations = []
    for response in responses:
        values = response.values
        has_signs = np.iscomplexobj(values) or values.min() < -0.1 < 0.1 < values.max()
        if has_signs and np.count_nonzero(values) >= 4 * _LEAST_JUDGED and not is_spectrum(values):
            correlations.append(abs(np.vdot(values[1:], values[:-1])) / response.power.sum())
    if 2 * len(correlations) <= len(responses):
        return False
    return bool(np.median(correlations) > _MOST_ALIKE + _ALIKE_MARGIN / np.sqrt(len(correlations)))


def review(aligned: list[Aligned], taps: int, reading: Reading) -> list[str]:
    """Lines for the report. Those that show a misreading are warnings too."""
    chip_ns = reading.chip_ns
    early, late, cut, noise, spans = np.array([_shares(one, taps, chip_ns) for one in aligned]).T
    lines = [
        f"cut {early.mean():.2%} of the energy before the first path (at most {early.max():.2%})",
        f"kept {taps} taps (channel.taps), which cut {late.mean():.2%} of the rest (at most {late.max():.2%})",
    ]
    if noise.mean() > 0.05:
        lines.append(f"about {noise.mean():.0%} of what was kept is the record's noise; fewer channel.taps keep less")
    if np.median(cut) > 0.5:
        lines.append(
            warn(
                f"{np.median(cut):.0%} of a response's energy is cut, noise apart. Check channel.taps, "
                "channel.sample_period_ns, channel.first_path_db and channel.unit"
            )
        )
    if np.median(spans) < chip_ns and len(aligned[0].response.values) >= 2 * _LEAST_JUDGED:
        lines.append(
            warn("a whole response lies within one chip. Check channel.sample_period_ns or channel.delay_unit_ns")
        )
    responses = [one.response for one in _some(aligned)]
    untimed = [one for one in responses if one.times_ns is None and one.period_ns is None]
    if reading.sample_period_ns is None and _look_oversampled(untimed):
        lines.append(
            warn(
                "its samples were taken to be one chip apart, but are as smooth as if they were closer. Set "
                f"channel.sample_period_ns, or channel.sample_period_ns={chip_ns:g} if they are one chip apart"
            )
        )
    return lines


def delay_profile(aligned: list[Aligned], taps: int, chip_ns: float) -> DelayProfile:
    """The mean power as read, each response scaled to unit energy and moved to its first path."""
    chosen = _some(aligned)
    delays = np.concatenate([one.delays_ns()[one.response.values != 0] for one in chosen])
    powers = np.concatenate([one.response.power[one.response.values != 0] / one.response.power.sum() for one in chosen])
    step = max(max(one.period_ns for one in chosen), np.ptp(delays) / _MOST_BINS)
    bins = np.floor(delays / step + 0.5).astype(int)
    first, last = min(bins.min(), 0) - 1, bins.max() + 1
    power = np.bincount(bins - first, powers, last - first + 1) / len(chosen)
    return DelayProfile(step * np.arange(first, last + 1), power, taps * chip_ns)


def _shares(one: Aligned, taps: int, chip_ns: float) -> tuple[float, ...]:
    """The energy cut before and after; the same for the signal alone; the noise in what is kept; and its length."""
    power, delays, lead = one.response.power, one.delays_ns(), leading_noise(one.response)
    floor = lead.mean() if len(lead) else 0.0
    kept = (np.arange(len(power)) >= int(one.first_path)) & (delays < taps * chip_ns)
    signal = max((power[kept] - floor).sum(), 0)
    # Noise adds up to its mean only within its own spread.
    lost = max((power[~kept] - floor).sum() - 6 * floor * np.sqrt(len(power)), 0)
    chip_power = (np.abs(np.atleast_2d(one.chips)) ** 2).sum(0)
    return (
        power[: int(one.first_path)].sum() / power.sum(),
        chip_power[taps:].sum() / chip_power.sum(),
        lost / ((lost + signal) or 1),
        min(floor * kept.sum() / power[kept].sum(), 1),
        np.ptp(delays),
    )


def _some(items: list) -> list:
    return items[:: -(-len(items) // _MOST_JUDGED)]
