"""The cleaners against the impairments: python eval/cleaners.py [tune] [table] [mixtures] [strengths].

All is on `crowded` with 16 users and five iterations. Constants are tuned on seed 1, and errors counted on seed 2.
"""

import json
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

from matplotlib.figure import Figure

import thiruwb_torch as uwb
from eval.studies.choosing import grid
from eval.studies.common import CROWDED, IMAGES, print_table

SIXTEEN = replace(CROWDED, system=replace(CROWDED.system, users=16))
SNR_DB, LEAST_ERRORS = 12, 100
TOGETHER = [uwb.Impulsive(), uwb.Tone(), uwb.HiddenUsers(power_db=10)]
ROBUST = grid(threshold=(6, 10, 14), level=(1,), width=(3, 5, 9), margin=(0, 0.5, 1))
# Each cleaner's class, the impairments and the SNR that it is tuned at, and its candidates.
TUNING: dict[str, tuple[type, list[uwb.Impairment], float, list[dict[str, float]]]] = {
    "chip_blanking": (uwb.Blanking, [uwb.Impulsive()], 10, grid(threshold=(9, 12, 16, 22, 30))),
    "chip_huber": (uwb.Huber, [uwb.Impulsive()], 10, grid(clip=(1.5, 2, 2.5, 3))),
    "chip_local": (uwb.LocalVariance, [uwb.HiddenUsers()], 12, grid(width=(3, 5, 9), margin=(0, 0.5, 1, 2))),
    "chip_notch": (uwb.Notch, [uwb.Tone()], 10, grid(threshold=(8, 10, 14), level=(0, 1, 4))),
    "chip_robust": (uwb.Robust, TOGETHER, 12, ROBUST),
}
DAMPING = {"chip_local": 0.1, "chip_robust": 0.1}


def looped(cleaner: uwb.Cleaner | None, damping: float = 0.0) -> uwb.Detector:
    return uwb.TurboDetector(uwb.ChipCancellation(cleaner=cleaner), 5, damping=damping)


def presets() -> dict[str, uwb.Detector]:
    fixed = {name: looped(kind(), DAMPING.get(name, 0)) for name, (kind, *_) in TUNING.items()}
    return {"chip_sic": looped(None, 0.3), **fixed, "chip_learned": uwb.load_detector("chip_learned")}


def swept(
    present: Sequence[uwb.Impairment], detectors: dict[str, uwb.Detector], snr_db: float, bits: float, seed: int = 2
) -> uwb.Results:
    return uwb.evaluate(
        replace(SIXTEEN, impairments=present), detectors, snr_db, stop=uwb.Stop(0, round(bits)), seed=seed
    )


def best_of(candidates: dict[str, uwb.Detector], present: Sequence[uwb.Impairment], snr_db: float, bits: int) -> str:
    results = swept(present, candidates, snr_db, bits, seed=1)
    return min(candidates, key=lambda label: results.ber(label).value)


def tune() -> None:
    """The constants that the classes and the presets should have."""
    for name, (kind, present, snr_db, constants) in TUNING.items():
        bits = 150_000 if snr_db < SNR_DB else 30_000
        best = json.loads(best_of({json.dumps(one): looped(kind(**one)) for one in constants}, present, snr_db, bits))
        damping = best_of({str(one): looped(kind(**best), one) for one in (0, 0.1, 0.3)}, present, snr_db, bits)
        print(name, best, "damping", damping, flush=True)
    cleaner = uwb.load_detector("chip_learned").pulse_detector.cleaner
    learned = {str(one): looped(cleaner, one) for one in (0, 0.1, 0.3)}
    print("chip_learned damping", best_of(learned, TOGETHER, SNR_DB, 60_000))


def counted(present: Sequence[uwb.Impairment], detector: uwb.Detector, snr_db: float) -> uwb.Row:
    """Return the last iteration's row, from at least 100 errors."""
    bits = 60_000.0
    while (row := swept(present, {"a": detector}, snr_db, bits).curve("a")[0]).errors < LEAST_ERRORS:
        bits *= min(30, 1.4 * LEAST_ERRORS / max(row.errors, 1))
    return row


def cell(row: uwb.Row) -> str:
    return f"{row.ber:.1e} ± {100 * (row.ber_high / row.ber - 1):.0f} %".replace("e-0", "e-")


def table() -> None:
    """Every preset under each impairment at its defaults."""
    alone: list[uwb.Impairment] = [uwb.Impulsive(), uwb.Tone(), uwb.HiddenUsers(), uwb.Wifi(), uwb.Adc()]
    cases = {
        "none, at 10 dB": ([], 10),
        **{type(one).__name__: ([one], SNR_DB) for one in alone},
        "together": (TOGETHER, SNR_DB),
    }
    rows = (
        [name, *(cell(counted(present, one, snr_db)) for present, snr_db in cases.values())]
        for name, one in presets().items()
    )
    print_table(("detector", *cases), rows)
    print("told the law:", cell(counted([uwb.Impulsive()], looped(uwb.KnownImpulses()), SNR_DB)))
    plain = {str(damping): looped(None, damping) for damping in (0, 0.1, 0.3)}
    pair = {"plain": plain[best_of(plain, [], 10, 300_000)], "learned": presets()["chip_learned"]}
    results = swept([], pair, 10, 400_000)
    print("with none, chip_learned over chip_sic at its best damping:", results.ber("learned") / results.ber("plain"))


def mixtures() -> None:
    """chip_learned against the fixed cleaner that is best for each mixture, across the range of its training."""
    rivals = {name: one for name, one in presets().items() if name != "chip_learned"}
    for one in grid(width=(1, 3, 5, 9), margin=(0, 1, 3)):
        rivals[json.dumps(one)] = looped(uwb.Robust(width=int(one["width"]), margin=one["margin"]), 0.1)
    rows = []
    for impulses, tone, hidden in (
        (15, 0, 5),
        (20, 5, 8),
        (25, 10, 10),
        (25, 10, 15),
        (30, 20, 20),
        (30, 20, 5),
        (15, 0, 20),
    ):
        present = [uwb.Impulsive(power_db=impulses), uwb.Tone(tone), uwb.HiddenUsers(power_db=hidden)]
        rival = best_of(rivals, present, SNR_DB, 30_000)
        results = swept(present, {"rival": rivals[rival], "learned": presets()["chip_learned"]}, SNR_DB, 200_000)
        gain, found = (
            results.ber("rival") / results.ber("learned"),
            [results.curve(name)[0] for name in ("rival", "learned")],
        )
        rows.append(
            (impulses, tone, hidden, rival, *map(cell, found), found[1].errors, f"{gain.value:.2f} ± {gain.margin:.2f}")
        )
    print_table(("impulses", "tone", "hidden user", "rival", "its BER", "chip_learned", "errors", "times fewer"), rows)


def strengths() -> None:
    """The plot of the BER against each impairment's strength."""
    axes_of = {
        "impulsive.power_db": (uwb.Impulsive(), [5, 15, 25, 35]),
        "tone.power_db": (uwb.Tone(), [-10, 0, 10, 20]),
        "hidden_users.power_db": (uwb.HiddenUsers(), [0, 5, 10, 15, 20]),
        "wifi.power_db": (uwb.Wifi(), [0, 5, 10, 15, 20]),
        "adc.bits": (uwb.Adc(), [1, 2, 3, 4]),
    }
    figure = Figure(figsize=(11, 6.4), layout="constrained")
    *panels, spare = figure.subplots(2, 3).flat
    for axes, (key, (one, values)) in zip(panels, axes_of.items(), strict=True):
        scenario, stop = replace(SIXTEEN, impairments=[one]), uwb.Stop(0.2, 100_000)
        results = uwb.vary(scenario, presets(), 10, key=f"impairments.{key}", values=values, stop=stop, seed=2)
        uwb.plot_ber(results, curves=[*presets(), "matched_filter"], title="", ylim=[4e-4, 0.5], ax=axes)
        legend = axes.get_legend()
        legend.remove()
    names = [text.get_text().replace(", iteration 5", "").replace(" (for all),", ",\n") for text in legend.get_texts()]
    spare.legend(legend.legend_handles, names, loc="center", frameon=False)
    spare.axis("off")
    figure.savefig(IMAGES / "impairments.png", dpi=110)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*far outside")
    stages: dict[str, Callable[[], None]] = {stage.__name__: stage for stage in (tune, table, mixtures, strengths)}
    if unknown := set(sys.argv[1:]) - set(stages):
        sys.exit(f"there is no stage {unknown.pop()}; choose from {', '.join(stages)}")
    for name in sys.argv[1:] or stages:
        stages[name]()
