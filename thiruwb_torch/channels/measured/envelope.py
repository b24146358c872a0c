"""Real scans on a carrier, as a radar or an oscilloscope takes them, brought to complex baseband."""

from dataclasses import replace

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.measured.response import Reading, Response

_LEAST_SAMPLES, _MOST_JUDGED = 32, 200
# A band on a carrier has little power below it, and is narrow beside its own frequency.
_MOST_BELOW, _MOST_SPREAD = 0.05, 0.35


def at_baseband(responses: list[Response], reading: Reading) -> list[Response]:
    """Return a file's responses, as complex envelopes if they lie on a carrier."""
    first, given = responses[0], reading.carrier_ghz
    is_sampled = first.times_ns is None or first.even_step_ns is not None
    is_real = not first.magnitudes_only and not any(np.iscomplexobj(one.values) for one in responses)
    if given and not (is_sampled and is_real):
        raise InputError(f"carrier_ghz is for real, evenly spaced samples, which {first.place} lacks; remove it")
    if given == 0 or not (is_sampled and is_real):
        return responses
    period_ns = first.period_ns or first.even_step_ns or reading.sample_period_ns
    cycles = given * (period_ns or 0) if given else _carrier(responses)
    if cycles is None:
        return responses
    if not given and (period_ns is None or period_ns > reading.chip_ns / 2):
        reading.doubts.append(
            f"{first.place} oscillates like a scan on a carrier, but its samples are too far apart for one. Set "
            "channel.sample_period_ns, or channel.carrier_ghz=0 if it is at baseband"
        )
        return responses
    if period_ns is None or cycles >= 0.5:
        raise InputError(
            f"carrier_ghz={given:g} needs samples under {0.5 / (given or 1):.3g} ns apart; check "
            "channel.sample_period_ns"
        )
    reading.notes.append(
        f"took the complex envelope about a carrier of {cycles / period_ns:.3g} GHz (channel.carrier_ghz)"
    )
    return [_envelope(one, cycles) for one in responses]


def _carrier(responses: list[Response]) -> float | None:
    """In cycles a sample, or None for a spectrum that reaches down to zero."""
    judged = [one.values for one in responses[:_MOST_JUDGED] if np.count_nonzero(one.values) >= _LEAST_SAMPLES]
    if not judged:
        return None
    size = 2 * max(map(len, judged))
    power = sum(np.abs(np.fft.rfft(values - np.median(values), size)) ** 2 for values in judged) + np.zeros(1)
    # Squared, the band outweighs a floor of noise.
    frequency, weights = np.fft.rfftfreq(size), power**2 + 1e-300
    centre = np.average(frequency, weights=weights)
    spread = np.average((frequency - centre) ** 2, weights=weights) ** 0.5
    below = np.median(power[frequency <= centre / 4])
    is_band = below < _MOST_BELOW * np.average(power, weights=power + 1e-300) and spread < _MOST_SPREAD * centre
    return float(centre) if is_band else None


def _envelope(response: Response, cycles: float) -> Response:
    from scipy import signal

    count = len(response.values)
    analytic = signal.hilbert(response.values - np.median(response.values), 2 * count)[:count]
    values = analytic * np.exp(-2j * np.pi * cycles * np.arange(count))
    period_ns = response.period_ns or response.even_step_ns
    return replace(response, values=values, period_ns=period_ns, times_ns=None, is_envelope=True)
