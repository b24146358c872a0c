"""Count how often the review of channel files warns of a good set, and how often a wrong reading passes in silence.

Every set is saved as a bare array, so that no name helps, and is loaded without settings.
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import thiruwb_torch as uwb
from eval.studies.common import print_row, print_table

Change = Callable[[np.ndarray, np.random.Generator], np.ndarray]
MODELS = [*map(uwb.Ieee3a, range(1, 5)), *map(uwb.Ieee4a, range(1, 10))]
SIZES = (1, 3, 10, 100)


def recorded(taps: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return the taps as a radio logs them: whole numbers, after a lead, in noise 35 dB below the peak."""
    padded = np.pad(taps / np.abs(taps).max(1, keepdims=True), [(0, 0), (20, 12)])
    noise = random.normal(size=(*padded.shape, 2)).view(complex)[..., 0] / np.sqrt(2)
    if np.isrealobj(taps):
        noise = np.sqrt(2) * noise.real
    return (2000 * (padded + 10 ** (-35 / 20) * noise)).round()


def beside(*parts: np.ndarray | float) -> np.ndarray:
    """Return matrices, columns and constants side by side."""
    rows = max(len(part) for part in parts if isinstance(part, np.ndarray))
    return np.column_stack([part if isinstance(part, np.ndarray) else np.full(rows, part) for part in parts])


def after_status_fields(taps: np.ndarray, random: np.random.Generator) -> np.ndarray:
    stamps = 51_200 + random.integers(100, 150, len(taps)).cumsum()
    return beside(stamps, 2, random.integers(-90, -70, len(taps)), 120, recorded(taps, random))


def after_a_timestamp(taps: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return beside(1.7e9 + random.random(len(taps)).cumsum(), taps)


def after_a_position(taps: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return beside(random.uniform(0, 20, (len(taps), 2)), taps)


def before_labels(taps: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return beside(np.abs(taps), 3, np.eye(4)[random.integers(4, size=len(taps))])


def before_a_range(taps: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return beside(taps, random.uniform(1, 20, len(taps)))


def with_parts_in_turn(taps: np.ndarray, random: np.random.Generator) -> np.ndarray:
    turned = taps * np.exp(2j * np.pi * random.random(taps.shape))
    return turned.view(float)


def oversampled(taps: np.ndarray, random: np.random.Generator) -> np.ndarray:
    from scipy.signal import resample_poly

    return resample_poly(taps, 4, 1, axis=1)


def decibels(taps: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.abs(taps).clip(1e-5))


GOOD: dict[str, Change] = {
    "taps": lambda taps, random: taps,
    "rounded to three decimals": lambda taps, random: taps.round(3),
    "magnitudes, with a peak of 1": lambda taps, random: np.abs(taps) / np.abs(taps).max(1, keepdims=True),
    "whole numbers in noise": recorded,
    "their magnitudes": lambda taps, random: np.abs(recorded(taps, random)).round(),
}
WRONG: dict[str, Change] = {
    "status fields first": after_status_fields,
    "a timestamp first": after_a_timestamp,
    "a position first": after_a_position,
    "labels last": before_labels,
    "a range last": before_a_range,
    "levels in dB": lambda taps, random: decibels(taps),
    "a frequency response": lambda taps, random: np.fft.fft(taps, 2 * taps.shape[1]),
    "four samples a chip": oversampled,
    "I and Q in turn": with_parts_in_turn,
    "powers": lambda taps, random: np.abs(taps) ** 2,
}


def complaints(values: np.ndarray) -> list[str]:
    """Return the warnings, or the refusal, that loading these values gives."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        np.save(path := Path(folder, "set.npy"), values)
        try:
            uwb.load_channel(path)
        except uwb.InputError as error:
            return [str(error)]
    return [str(one.message) for one in caught]


def sets_of(size: int, pools: list[np.ndarray], repeats: int, random: np.random.Generator) -> Iterator[np.ndarray]:
    for pool in repeats * pools:
        yield pool[random.choice(len(pool), min(size, len(pool)), replace=False)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=4, help="sets of each size from each model")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    random = np.random.default_rng(arguments.seed)
    draws = [model.fixed(300, seed=arguments.seed).responses.numpy() for model in MODELS]
    pools = [taps.astype(np.result_type(taps, float)) for taps in draws]
    for title, changes in (("good, but doubted", GOOD), ("wrong, but silent", WRONG)):
        print_table([f"{title}, of {arguments.repeats * len(pools)} sets", *(f"of {size}" for size in SIZES)])
        for name, change in changes.items():
            counts = []
            for size in SIZES:
                sets = sets_of(size, pools, arguments.repeats, random)
                are_doubted = [bool(complaints(change(taps, random))) for taps in sets]
                counts.append(are_doubted.count(changes is GOOD))
            print_row(name, *counts)
        print()


if __name__ == "__main__":
    main()
