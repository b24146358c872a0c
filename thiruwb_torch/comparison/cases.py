"""The suite. Cases may be added, but any change to one needs a new version."""

from dataclasses import dataclass
from typing import Any

from thiruwb_torch.channels.ieee3a import Ieee3a
from thiruwb_torch.channels.ieee4a import Ieee4a
from thiruwb_torch.channels.rayleigh import Rayleigh
from thiruwb_torch.coding.convolutional import Convolutional
from thiruwb_torch.evaluation.sweep import Stop
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.impairments.interference import HiddenUsers, Impulsive, Tone
from thiruwb_torch.link.system import System
from thiruwb_torch.simulation.scenario import Scenario

SUITE_VERSION = 1
# Far from the seeds that people type, and from those on which the shipped weights and constants were chosen.
SEED = 802_154_031_415
# Each quality's bits, over those of `quick`.
QUALITIES = {"quick": 1, "full": 4}
_SUMMARIES = {
    "paper": "The paper's five users, of which four are 10 dB above the scored one.",
    "near_far": "Five users are 30 dB above the scored one, in frames of 80 chips.",
    "users_48": "48 users of equal power.",
    "users_96": "96 users of equal power.",
    "users_144": "144 users of equal power.",
    "delays": "24 users with delays of up to two symbols, in frames of 8 chips without a guard, and all fingers.",
    "coded": "64 users with two pulses for each symbol, and the (5, 7) code in the loop, in words of 60 bits.",
    "estimated": "32 users whose taps come from 8 pilots in 60 symbols, and from one round of decisions.",
    "interference": "16 users under impulses, a tone and a hidden user.",
    "unseen_channel": "144 users on 802.15.4a CM1, on which no shipped weights were trained.",
    "antennas": "80 users with two pulses for each symbol, at two antennas.",
    "timing": "96 users off the chip clock, with RRC pulses at two samples a chip, in frames of 60 chips.",
    "mimo": "16 streams of QPSK, which are 32 users, at 16 antennas on a Rayleigh channel.",
}


@dataclass(frozen=True)
class Case:
    """One scenario of the standard comparison, from `suite`.

    Attributes:
        name: What it is called in tables and in `scenarios=`.
        summary: A sentence that describes it.
        scenario: What is simulated. You may train and tune on it, as the comparison has a seed of its own.
        snr_db: Its one SNR.
        iterations: The most iterations that a rival may use, apart from a few that are deeper by design.
        bits: The bits that `quality="quick"` scores.

    Examples:
        >>> case = suite()["users_96"]
        >>> case.scenario.system.users, case.snr_db, case.iterations
        (96, 12, 12)
    """

    name: str
    summary: str
    scenario: Scenario
    snr_db: float
    iterations: int
    bits: int


def suite() -> dict[str, Case]:
    """Return the cases of the standard comparison, by name. They stay the same in later releases.

    Examples:
        >>> list(suite())[:3]
        ['paper', 'near_far', 'users_48']
    """
    paper = Scenario(system=System(users=5, chips_per_frame=250, symbols=200, interferer_db=10), rake=Rake(25))
    near_far = Scenario(system=System(users=6, chips_per_frame=80, symbols=50, interferer_db=30), rake=Rake(10))
    delays = _crowded(24, {"guard": False, "max_delay": 79, "chips_per_frame": 8}, rake=Rake())
    coded = _crowded(64, {"symbols": 60, "frames_per_symbol": 2}, fec=Convolutional(60, polynomials=[5, 7]))
    estimated = _crowded(32, {"symbols": 60, "pilots": 8}, estimation="turbo")
    mixed = _crowded(16, impairments=[Impulsive(0.02, 25), Tone(10), HiddenUsers(1, 10)])
    unseen = _crowded(144, channel=Ieee4a(1, taps=40))
    antennas = _crowded(80, {"antennas": 2, "frames_per_symbol": 2})
    timing = _crowded(96, {"timing": "continuous", "samples_per_chip": 2, "chips_per_frame": 60}, pulse="rrc")
    one_chip = {"frames_per_symbol": 1, "chips_per_frame": 1, "symbols": 1, "guard": False}
    mimo = _crowded(32, one_chip | {"antennas": 16}, channel=Rayleigh(qpsk=True), rake=Rake())
    return {
        name: Case(name, _SUMMARIES[name], *settings)
        for name, settings in {
            "paper": (paper, 10, 6, 160_000),
            "near_far": (near_far, 10, 6, 160_000),
            "users_48": (_crowded(48), 11, 8, 600_000),
            "users_96": (_crowded(96), 12, 12, 1_000_000),
            "users_144": (_crowded(144), 14, 24, 600_000),
            "delays": (delays, 10, 12, 120_000),
            "coded": (coded, 4, 8, 150_000),
            "estimated": (estimated, 10, 6, 100_000),
            "interference": (mixed, 12, 5, 150_000),
            "unseen_channel": (unseen, 10, 8, 200_000),
            "antennas": (antennas, 10, 12, 100_000),
            "timing": (timing, 10, 12, 120_000),
            "mimo": (mimo, 11, 12, 200_000),
        }.items()
    }


def budget(case: Case, quality: str) -> Stop:
    return Stop(precision=0, max_bits=QUALITIES[quality] * case.bits)


def _crowded(users: int, changes: dict[str, Any] | None = None, **options: Any) -> Scenario:
    settings: dict[str, Any] = {"chips_per_frame": 50, "symbols": 20, "interferer_db": 0} | (changes or {})
    usual: dict[str, Any] = {"channel": Ieee3a(1), "rake": Rake(10), "score": "all"}
    return Scenario(system=System(users=users, **settings), **usual | options)
