"""Add made IEEE 802.15.4 frames to a recording of a real one, and count the frames that are recovered."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import thiruwb_torch as uwb
from eval.studies.common import print_row, print_table
from tests.hrp.air import RATE, made_frame, on_air
from thiruwb_torch.recordings.hrp.decode import decode
from thiruwb_torch.recordings.hrp.find import Search
from thiruwb_torch.recordings.hrp.source import Source, open_recording

# The power of each added frame over that of the real one.
CASES = {
    "20 dB stronger": [20],
    "20 dB weaker": [-20],
    "two, 20 dB stronger and weaker": [20, -20],
    "two, as strong": [0, 0],
}


class Recovery(NamedTuple):
    found: int
    without_cancelling: int  # frames that also decode with the others left in, given the same fit
    other_reports: int
    seconds: float


def collision(
    real: np.ndarray, known: uwb.FoundFrame, powers_db: Sequence[float], seed: int
) -> tuple[np.ndarray, list[bytes]]:
    """Add frames whose payloads cover part of the real one's. Return the recording, and all payloads in it.

    The added frames have 40 octets and any code of 62.4 MHz, and pass through 802.15.4a CM1.
    """
    rng = np.random.default_rng(seed)
    air = np.pad(real, (0, 60_000)).astype(complex)
    end_of_real = known.start + known.duration_us * 1e-6 * RATE
    sent = [known.psdu or b""]
    for power_db in powers_db:
        frame_seed = int(rng.integers(2**31))
        frame = made_frame(frame_seed, octets=40, code=int(rng.integers(9, 25)))
        start = end_of_real - 2 * len(frame.chips()) + rng.uniform(-10_000, 40_000)
        air += on_air(
            frame,
            len(air),
            start,
            power_db=known.power_db + power_db,
            offset_khz=rng.uniform(-200, 200),
            channel_seed=frame_seed,
        )
        sent.append(frame.psdu)
    return air, sent


def recovered(air: np.ndarray, sent: list[bytes]) -> Recovery:
    """Search a recording for frames, and compare them with the payloads that were sent."""
    began = time.perf_counter()
    source = Source(open_recording(air, None, None), RATE, torch.device("cpu"))
    receiver = Search(None, 330, 64).receiver(source)
    traces = list(receiver.traces(lambda _: None))
    seconds = time.perf_counter() - began

    right = [trace for trace in traces if trace.psdu in sent]
    # Decode each again from the raw recording, from which nothing is cancelled.
    for trace in right:
        trace.is_decoded = False
        decode(trace, source, source.length)
    return Recovery(
        found=len(right),
        without_cancelling=sum(trace.psdu in sent for trace in right),
        other_reports=len(traces) - len(right),
        seconds=seconds,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, help="one real frame, as complex64 samples at 998.4 MS/s")
    parser.add_argument("trials", type=int, nargs="?", default=100, help="for each case (default: %(default)s)")
    options = parser.parse_args()
    real = np.fromfile(options.recording, np.complex64)
    (known,) = uwb.find_frames(real, RATE)
    print_table(
        ("added", "trials with all frames", "frames", "without cancelling", "other reports", "seconds: median, most")
    )
    for name, powers_db in CASES.items():
        trials = [recovered(*collision(real, known, powers_db, seed)) for seed in range(options.trials)]
        found, without_cancelling, other_reports, seconds = np.array(trials).T
        frames = len(powers_db) + 1
        print_row(
            name,
            f"{(found == frames).sum()} of {options.trials}",
            f"{found.mean() / frames:.1%}",
            f"{without_cancelling.mean() / frames:.1%}",
            f"{other_reports.sum():.0f}",
            f"{np.median(seconds):.1f}, {seconds.max():.1f}",
        )


if __name__ == "__main__":
    main()
