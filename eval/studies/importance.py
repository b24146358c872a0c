"""Test whether importance sampling's trusted intervals hold the true BER.

The truth comes from theory where there is one, and otherwise from counting, to about 3 %.
"""

import argparse
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from scipy import special, stats

import thiruwb_torch as uwb
from eval.studies.common import print_row, print_table

Curve = tuple[str, int]  # a detector and an iteration
DETECTORS: dict[str, uwb.Detector] = {
    "rake": uwb.MrcRake(),
    "sic": uwb.TurboDetector(uwb.SoftCancellation()),
    "exact": uwb.TurboDetector(uwb.Exact()),
    "lmmse": uwb.Lmmse(),
}


@dataclass(frozen=True)
class Case:
    scenario: uwb.Scenario
    snr_db: float
    labels: tuple[str, ...] = ("rake", "sic")
    theory: dict[Curve, float] = field(default_factory=dict)  # if given, only these curves are judged
    max_bits: int = 2_000_000

    def run(self, stop: uwb.Stop, seed: int, estimator: str) -> dict[Curve, uwb.Row]:
        detectors = {label: DETECTORS[label] for label in self.labels}
        results = uwb.evaluate(self.scenario, detectors, self.snr_db, stop=stop, seed=seed, estimator=estimator)
        return {curve: rows[0] for curve, rows in results.curves().items() if curve[0] in detectors}


class Outcome(NamedTuple):
    curve: Curve
    truth: float
    mean_ber: float
    trusted: int  # runs
    holding: int  # trusted runs whose interval holds the truth
    mean_bits: float


def flat(score: str = "first", **system: object) -> uwb.Scenario:
    settings = replace(uwb.System(interferer_db=0), **system)  # type: ignore[arg-type]
    return uwb.Scenario(system=settings, channel=uwb.FlatChannel(), rake=uwb.Rake(), score=score)


def flat_rake_ber(system: uwb.System, snr_db: float) -> float:
    """Return the Rake's exact BER on a flat channel.

    Each interfering pulse hits with a chance of 1 in the number of hops, and adds or takes away one frame's amplitude.
    """
    interfering_pulses = (system.users - 1) * system.frames_per_symbol
    hit_chance = 1 / (system.chips_per_frame - 1)
    hit_amplitude = 10 ** (system.interferer_db / 20) / system.frames_per_symbol
    terms = []
    for hits, helping in itertools.product(range(interfering_pulses + 1), repeat=2):
        chance = stats.binom.pmf(hits, interfering_pulses, hit_chance) * stats.binom.pmf(helping, hits, 0.5)
        amplitude = 1 + hit_amplitude * (2 * helping - hits)
        terms.append(chance * special.ndtr(-amplitude * 10 ** (snr_db / 20)))
    return sum(terms)


def flat_rake(snr_db: float, score: str = "first", **system: object) -> Case:
    scenario = flat(score, **system)
    return Case(scenario, snr_db, ("rake",), {("rake", 1): flat_rake_ber(scenario.system, snr_db)})


def lone_user(channel: uwb.ChannelSet, fingers: int, snr_db: float) -> Case:
    scenario = uwb.Scenario(system=uwb.System(users=1, symbols=50), channel=channel, rake=uwb.Rake(fingers))
    truth = uwb.single_user_ber(channel.responses.double(), scenario.rake, 10 ** (-snr_db / 10)).mean()
    return Case(scenario, snr_db, ("rake",), {("rake", 1): float(truth)})


def cases(measured: str | None = None) -> Iterator[tuple[str, Case]]:
    paper = uwb.Scenario(channel=uwb.Ieee3a().fixed(100))
    floor = flat(users=2, frames_per_symbol=3, chips_per_frame=30)
    equal = uwb.System(users=8, chips_per_frame=100, symbols=50, interferer_db=0)
    heavy = uwb.System(users=48, chips_per_frame=50, symbols=20, interferer_db=0)
    # All three frames collide and cancel, and the coin falls wrong.
    yield "flat floor", Case(floor, 16, ("sic",), {("sic", 2): 1 / (16 * 29**3)})
    yield "flat, 5 users", flat_rake(18)
    yield "flat, score=all", flat_rake(16, "all", users=3, chips_per_frame=60)
    yield "flat, short code", flat_rake(16, users=3, chips_per_frame=60, code="short", symbols=10)
    yield "lone user, 5 fingers", lone_user(uwb.Ieee3a().fixed(1000), 5, 22)
    yield "paper", Case(paper, 12)
    yield "10 fingers", Case(replace(paper, rake=uwb.Rake(10)), 12)
    yield "drawn anew, 5 fingers", Case(uwb.Scenario(system=uwb.System(symbols=50), rake=uwb.Rake(5)), 14)
    yield (
        "equal powers, score=all",
        Case(replace(paper, system=equal, score="all"), 12, ("rake", "sic", "exact")),
    )
    if measured:
        yield "measured", Case(uwb.Scenario(channel=uwb.load_channel(measured, taps=40), rake=uwb.Rake(10)), 13)
    yield "heavy load", Case(uwb.Scenario(system=heavy, rake=uwb.Rake(10), score="all"), 12, max_bits=30_000)


def judge(case: Case, seeds: int) -> Iterator[Outcome]:
    """Estimate a case by importance sampling on that many seeds, and yield the outcome of each curve."""
    truths = case.theory
    if not truths:
        counted = case.run(uwb.Stop(0.03, 150_000_000), seed=1000, estimator="counting")
        truths = {curve: row.ber for curve, row in counted.items()}
    runs = [case.run(uwb.Stop(0.1, case.max_bits), seed, estimator="importance") for seed in range(seeds)]
    for curve, truth in truths.items():
        rows = [run[curve] for run in runs]
        trusted = [row for row in rows if row.trusted]
        yield Outcome(
            curve=curve,
            truth=truth,
            mean_ber=math.fsum(row.ber for row in rows) / seeds,
            trusted=len(trusted),
            holding=sum(row.ber_low <= truth <= row.ber_high for row in trusted),
            mean_bits=math.fsum(row.bits for row in rows) / seeds,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", help='such as paper or "flat floor" (default: all)')
    parser.add_argument("--seeds", type=int, default=20, help="the runs of each case (default: %(default)s)")
    parser.add_argument("--measured", metavar="FILE", help="impulse responses, for the case `measured`")
    options = parser.parse_args()
    by_name = dict(cases(options.measured))
    for name in options.names:
        if name not in by_name:
            parser.error(f"there is no case {name}; choose from {list(by_name)}")
    print_table(
        ("scenario", "SNR dB", "detector", "truth", "mean estimate", "trusted", "holding the truth", "mean bits")
    )
    for name, case in by_name.items():
        if options.names and name not in options.names:
            continue
        for outcome in judge(case, options.seeds):
            label, iteration = outcome.curve
            print_row(
                name,
                case.snr_db,
                f"{label} {iteration}",
                f"{outcome.truth:.2e}",
                f"{outcome.mean_ber:.2e}",
                outcome.trusted,
                outcome.holding,
                f"{outcome.mean_bits:,.0f}",
            )


if __name__ == "__main__":
    main()
