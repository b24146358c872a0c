"""The grid of constants that each rival of the standard comparison is tuned on."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

DAMPINGS = (0.0, 0.1, 0.2, 0.35, 0.5, 0.7)
MORE_DAMPING = {("damping", 0.7): (0.8, 0.9)}


class Family(NamedTuple):
    grid: Mapping[str, Sequence[Any]] = {}
    # The values that are tried too if tuning chooses an end of the grid, by that setting and end.
    beyond: Mapping[tuple[str, Any], Sequence[Any]] = {}
    depth: float = 1  # the most iterations that it may use over the case's, or 0 if `iterations` is no setting
    cleans: bool = False  # whether it has an interference suppressor


# The first value wins a tie, so the quicker one comes first.
SIC = Family({"true_variance": (True, False), "damping": DAMPINGS}, MORE_DAMPING)
AMP = Family(
    {"onsager": (0.0, 0.3, 0.5, 0.7, 0.85, 0.95, 1.0, 1.05, 1.1, 1.2), "damping": DAMPINGS[:5]},
    {("onsager", 1.2): (1.4, 1.7), ("damping", 0.5): (0.65, 0.8)},
)
# thiruwb_torch/comparison/rivals.py builds each of these.
FAMILIES = {
    "rake": Family(depth=0),
    "exact": Family({"damping": (0.0, 0.2, 0.5)}, {("damping", 0.5): (0.7, 0.85)}),
    "gaussian": Family(
        {"enumerates": ("0 dB", "10 dB", "20 dB", "4 strongest"), "damping": (0.0, 0.3)},
        {
            ("enumerates", "20 dB"): ("30 dB",),
            ("enumerates", "4 strongest"): ("6 strongest",),
            ("damping", 0.3): (0.6,),
        },
    ),
    "sic": SIC,
    "lmmse": Family(depth=0),
    "mmse_pic": Family({"damping": DAMPINGS}, MORE_DAMPING),
    "ep": Family({"damping": (*DAMPINGS, 0.85)}, {("damping", 0.85): (0.9,)}),
    "chip_sic": Family({"damping": DAMPINGS}, MORE_DAMPING),
    "amp": AMP,
    "chip_robust": Family(
        {"width": (1, 3, 9), "margin": (0, 1, 4), "damping": (0.0, 0.15, 0.4)},
        {("width", 9): (27,), ("margin", 4): (16,), ("damping", 0.4): (0.6,)},
        cleans=True,
    ),
    "learned": Family(depth=0),
    "learned_layered": Family(depth=0),
    "learned_amp": Family(),
    "oamp_net": Family(depth=0),
    "gepnet": Family({"damping": (0.4, 0.7, 0.85)}, {("damping", 0.4): (0.0, 0.2), ("damping", 0.85): (0.9,)}),
    "chip_learned": Family({"damping": (0.0, 0.1, 0.3, 0.5)}, {("damping", 0.5): (0.7,)}, cleans=True),
    "k_best": Family(depth=0),
    "search": Family(depth=0),
    "sic_half": SIC._replace(depth=1 / 2),
    "sic_quarter": SIC._replace(depth=1 / 4),
    "amp_half": AMP._replace(depth=1 / 2),
    "amp_quarter": AMP._replace(depth=1 / 4),
    "amp_double": AMP._replace(depth=2),
    "learned_amp_double": Family(depth=2),
}
