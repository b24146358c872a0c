"""Made 802.15.4z frames, alone and above a weaker frame: python eval/sts.py [TRIALS]."""

import sys

import numpy as np

import thiruwb_torch as uwb
from eval.studies.frames import RATE, made_frame, noise, on_air

# The weakest frame's pulse energy over the noise on a sample, and by how much a second frame lies under the first.
CASES = {"alone, at 0 dB": (0, None), "alone, at 30 dB": (30, None), "above a frame 20 dB weaker, at 10 dB": (10, 20)}


def trial(layout: str, snr_db: float, under_db: float | None, seed: int) -> tuple[bool, int]:
    """Return whether each frame came out with its layout and payload, and the number of other reports."""
    rng = np.random.default_rng([seed, int(layout[2]), int(snr_db)])

    def placed(frame: uwb.HrpFrame, start: float, power_db: float) -> np.ndarray:
        ppm, own = rng.uniform(-40, 40), int(rng.integers(2**31))
        return on_air(
            frame, 230_000, start, power_db=power_db, offset_khz=-7.9872 * ppm, clock_ppm=ppm, channel_seed=own
        )

    settings = {"code": int(rng.integers(9, 25)), "sfd": "4z_2", "header_rate_kbps": int(rng.choice([850, 6810]))}
    sent = [made_frame(seed, 20, layout, 64, **settings)]
    air = noise(230_000, -snr_db, seed) + placed(sent[0], rng.uniform(3000, 4000), under_db or 0)
    if under_db is not None:
        # Its payload lies under the STS.
        sent.append(made_frame(seed + 1, 20, code=int(rng.integers(9, 25))))
        air += placed(sent[1], rng.uniform(12_000, 30_000) + 30_000 * (layout == "SP2"), 0)
    found = [(one.layout, one.psdu or b"") for one in uwb.find_frames(air, RATE)]
    right = sum((frame.layout, frame.psdu) in found for frame in sent)
    return right == len(sent), max(0, len(found) - len(sent))


def main(trials: str = "40") -> None:
    for name, (snr_db, under_db) in CASES.items():
        results = [
            np.sum([trial(layout, snr_db, under_db, seed) for seed in range(int(trials))], 0)
            for layout in ("SP1", "SP2", "SP3")
        ]
        print(
            f"| {name} | {' | '.join(str(one[0]) for one in results)} | {sum(one[1] for one in results)} |", flush=True
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
