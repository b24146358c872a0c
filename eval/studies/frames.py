"""Made frames on top of a real one: python eval/frames.py RECORDING.cfile [TRIALS]. The recording is at 998.4 MS/s."""

import sys
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import signal

import thiruwb_torch as uwb
from thiruwb_torch.recordings.hrp.decode import decode
from thiruwb_torch.recordings.hrp.find import Search
from thiruwb_torch.recordings.hrp.source import Source, open_recording

RATE = 998.4e6
CASES = {
    "20 dB stronger": [20],
    "20 dB weaker": [-20],
    "two, 20 dB stronger and weaker": [20, -20],
    "two, as strong": [0, 0],
}


def on_air(
    frame: uwb.HrpFrame,
    length: int,
    start: float,
    *,
    power_db: float = 0,
    offset_khz: float = 0,
    clock_ppm: float = 0,
    channel_seed: int | None = None,
    rate: float = RATE,
) -> np.ndarray:
    """A recording of one frame, whose pulse has that energy at two samples a chip."""
    taps = np.ones(1, complex)
    if channel_seed is not None:
        taps = uwb.Ieee4a(1, taps=40).draw(1, 1, torch.Generator().manual_seed(channel_seed))[0, 0].numpy()
    fine = 16
    pulse = signal.upfirdn(signal.firwin(8 * fine + 1, 0.9 / fine), taps, fine)
    pulse *= 10 ** (power_db / 20) / np.linalg.norm(pulse[:: fine // 2])
    wave, sample = signal.oaconvolve(np.kron(frame.chips().numpy(), np.eye(fine)[0]), pulse), np.arange(length)
    place = (sample - start) * (fine * RATE / 2 / rate) / (1 + 1e-6 * clock_ppm) + 4 * fine
    return np.interp(place, np.arange(len(wave)), wave, 0, 0) * np.exp(2e3j * np.pi * offset_khz * sample / rate)


def noise(length: int, power_db: float, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(2 * length).view(complex) * 10 ** (power_db / 20) / 2**0.5


def made_frame(seed: int, octets: int = 12, layout: str = "SP0", sts_units: int = 64, **settings: Any) -> uwb.HrpFrame:
    rng = np.random.default_rng(seed)
    psdu, sts = uwb.with_fcs(rng.bytes(octets - 2)), rng.bytes(8 * sts_units)
    return uwb.HrpFrame(
        b"" if layout == "SP3" else psdu, layout=layout, sts=None if layout == "SP0" else sts, **settings
    )


def collision(
    real: np.ndarray, known: uwb.FoundFrame, powers_db: Sequence[float], seed: int
) -> tuple[np.ndarray, list[bytes]]:
    """Frames of 40 octets on 802.15.4a CM1, with any code of 62.4 MHz, whose payloads cover part of the real one's."""
    rng, air = np.random.default_rng(seed), np.pad(real, (0, 60_000)).astype(complex)
    end, sent = known.start + known.duration_us * 1e-6 * RATE, [known.psdu or b""]
    for power_db in powers_db:
        own = int(rng.integers(2**31))
        frame = made_frame(own, 40, code=int(rng.integers(9, 25)))
        start = end - 2 * len(frame.chips()) + rng.uniform(-10_000, 40_000)
        settings = {"power_db": known.power_db + power_db, "offset_khz": rng.uniform(-200, 200)}
        air += on_air(frame, len(air), start, channel_seed=own, **settings)
        sent.append(frame.psdu)
    return air, sent


def recovered(air: np.ndarray, sent: list[bytes]) -> tuple[int, int, int, float]:
    """Frames found; those that also decode with the others left in, given the same fit; other reports; and seconds."""
    began, source = time.perf_counter(), Source(open_recording(air, None, None), RATE, torch.device("cpu"))
    traces = list(Search(None, 330, 64).receiver(source).traces(lambda _: None))
    seconds, right = time.perf_counter() - began, [trace for trace in traces if trace.psdu in sent]
    for trace in right:
        trace.is_decoded = False
        decode(trace, source, source.length)
    return len(right), sum(trace.psdu in sent for trace in right), len(traces) - len(right), seconds


def main(path: str, trials: str = "100") -> None:
    real = np.fromfile(path, np.complex64)
    (known,) = uwb.find_frames(real, RATE)
    print("| added | trials with all frames | frames | without cancelling | other reports | seconds: median, most |")
    for name, powers_db in CASES.items():
        found, alone, others, seconds = np.array(
            [recovered(*collision(real, known, powers_db, seed)) for seed in range(int(trials))]
        ).T
        each = len(powers_db) + 1
        shares = f"{(found == each).sum()} of {trials} | {found.mean() / each:.1%} | {alone.mean() / each:.1%}"
        print(f"| {name} | {shares} | {others.sum():.0f} | {np.median(seconds):.1f}, {seconds.max():.1f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
