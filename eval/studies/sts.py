"""Count the made 802.15.4z frames with an STS that are recovered, alone and above a weaker frame."""

import argparse

import numpy as np

import thiruwb_torch as uwb
from eval.studies.common import print_row, print_table
from tests.hrp.air import RATE, made_frame, noise, on_air

LAYOUTS = ("SP1", "SP2", "SP3")
SAMPLES = 230_000
CARRIER_KHZ_PER_PPM = 7.9872
# The weakest frame's pulse energy over the noise on a sample, and by how much a second frame lies under the first.
CASES = {
    "alone, at 0 dB": (0, None),
    "alone, at 30 dB": (30, None),
    "above a frame 20 dB weaker, at 10 dB": (10, 20),
}


def trial(layout: str, snr_db: float, under_db: float | None, seed: int) -> tuple[bool, int]:
    """Return whether each frame came out with its layout and payload, and the number of other reports."""
    rng = np.random.default_rng([seed, int(layout[2]), int(snr_db)])

    def placed(frame: uwb.HrpFrame, start: float, power_db: float) -> np.ndarray:
        clock_ppm = rng.uniform(-40, 40)
        return on_air(
            frame,
            SAMPLES,
            start,
            power_db=power_db,
            offset_khz=-CARRIER_KHZ_PER_PPM * clock_ppm,
            clock_ppm=clock_ppm,
            channel_seed=int(rng.integers(2**31)),
        )

    code = int(rng.integers(9, 25))
    header_rate_kbps = int(rng.choice([850, 6810]))
    first = made_frame(seed, octets=20, layout=layout, code=code, sfd="4z_2", header_rate_kbps=header_rate_kbps)
    sent = [first]
    air = noise(SAMPLES, -snr_db, seed) + placed(first, rng.uniform(3000, 4000), under_db or 0)
    if under_db is not None:
        weaker = made_frame(seed + 1, octets=20, code=int(rng.integers(9, 25)))
        # Its payload is to lie under the STS, which comes later in SP2.
        start = rng.uniform(12_000, 30_000)
        if layout == "SP2":
            start += 30_000
        air += placed(weaker, start, 0)
        sent.append(weaker)
    found = [(frame.layout, frame.psdu or b"") for frame in uwb.find_frames(air, RATE)]
    has_all = all((frame.layout, frame.psdu) in found for frame in sent)
    return has_all, max(0, len(found) - len(sent))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", type=int, nargs="?", default=40, help="for each cell (default: %(default)s)")
    seeds = range(parser.parse_args().trials)
    print_table(("case", *LAYOUTS, "other reports"))
    for name, (snr_db, under_db) in CASES.items():
        successes = []
        other_reports = 0
        for layout in LAYOUTS:
            outcomes = [trial(layout, snr_db, under_db, seed) for seed in seeds]
            successes.append(sum(has_all for has_all, _ in outcomes))
            other_reports += sum(others for _, others in outcomes)
        print_row(name, *successes, other_reports)


if __name__ == "__main__":
    main()
