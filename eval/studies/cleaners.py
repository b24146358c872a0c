"""Set the interference suppressors (`Cleaner`) against the impairments. Plots go to docs/images.

All is on `crowded` with 16 users and five iterations. Constants are tuned on seed 1, and errors counted on seed 2.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from matplotlib.figure import Figure

import thiruwb_torch as uwb
from eval.studies.common import (
    IMAGES,
    allow_untrained_settings,
    best_of,
    crowded_with,
    grid,
    print_table,
    ratio_text,
    run_stages,
)

SNR_DB = 12
LEAST_ERRORS = 100
COUNTING_SEED = 2
DAMPINGS = (0, 0.1, 0.3)
TOGETHER = [uwb.Impulsive(), uwb.Tone(), uwb.HiddenUsers(power_db=10)]


class Tuning(NamedTuple):
    """A suppressor, the impairments and SNR at which it is tuned, and the constants that are tried."""

    kind: type
    impairments: list[uwb.Impairment]
    snr_db: float
    constants: list[dict[str, float]]


TUNING = {
    "chip_blanking": Tuning(uwb.Blanking, [uwb.Impulsive()], 10, grid(threshold=(9, 12, 16, 22, 30))),
    "chip_huber": Tuning(uwb.Huber, [uwb.Impulsive()], 10, grid(clip=(1.5, 2, 2.5, 3))),
    "chip_local": Tuning(uwb.LocalVariance, [uwb.HiddenUsers()], 12, grid(width=(3, 5, 9), margin=(0, 0.5, 1, 2))),
    "chip_notch": Tuning(uwb.Notch, [uwb.Tone()], 10, grid(threshold=(8, 10, 14), level=(0, 1, 4))),
    "chip_robust": Tuning(
        uwb.Robust, TOGETHER, 12, grid(threshold=(6, 10, 14), level=(1,), width=(3, 5, 9), margin=(0, 0.5, 1))
    ),
}
PRESET_DAMPING = {"chip_local": 0.1, "chip_robust": 0.1}
# The powers in dB of the impulses, the tone and the hidden user.
MIXTURES = ((15, 0, 5), (20, 5, 8), (25, 10, 10), (25, 10, 15), (30, 20, 20), (30, 20, 5), (15, 0, 20))


def impaired(impairments: Sequence[uwb.Impairment]) -> uwb.Scenario:
    return replace(crowded_with(users=16), impairments=impairments)


def chip_sic(cleaner: uwb.Cleaner | None, damping: float = 0.0) -> uwb.Detector:
    return uwb.TurboDetector(uwb.ChipCancellation(cleaner=cleaner), 5, damping=damping)


def presets() -> dict[str, uwb.Detector]:
    """Return the detectors that the configs of these names make."""
    detectors = {"chip_sic": chip_sic(None, damping=0.3)}
    for name, tuning in TUNING.items():
        detectors[name] = chip_sic(tuning.kind(), PRESET_DAMPING.get(name, 0))
    detectors["chip_learned"] = uwb.load_detector("chip_learned")
    return detectors


def swept(scenario: uwb.Scenario, detectors: dict[str, uwb.Detector], snr_db: float, bits: float) -> uwb.Results:
    return uwb.evaluate(scenario, detectors, snr_db, stop=uwb.Stop(0, round(bits)), seed=COUNTING_SEED)


def counted(scenario: uwb.Scenario, detector: uwb.Detector, snr_db: float) -> uwb.Row:
    """Return the last iteration's row, from at least 100 errors."""
    bits = 60_000.0
    while True:
        row = swept(scenario, {"a": detector}, snr_db, bits).curve("a")[0]
        if row.errors >= LEAST_ERRORS:
            return row
        bits *= min(30, 1.4 * LEAST_ERRORS / max(row.errors, 1))


def cell(row: uwb.Row) -> str:
    """Return a row's BER, and by how much its interval reaches above it."""
    margin_percent = 100 * (row.ber_high / row.ber - 1)
    return f"{row.ber:.1e} ± {margin_percent:.0f} %".replace("e-0", "e-")


def tune() -> None:
    """Find the constants that the classes and the presets should have."""
    for name, (kind, impairments, snr_db, constants) in TUNING.items():
        scenario = impaired(impairments)
        bits = 150_000 if snr_db < SNR_DB else 30_000
        by_constants = {json.dumps(settings): chip_sic(kind(**settings)) for settings in constants}
        best = json.loads(best_of(scenario, by_constants, snr_db, bits))
        by_damping = {str(damping): chip_sic(kind(**best), damping) for damping in DAMPINGS}
        print(name, best, "damping", best_of(scenario, by_damping, snr_db, bits), flush=True)
    learned = uwb.load_detector("chip_learned").pulse_detector.cleaner
    by_damping = {str(damping): chip_sic(learned, damping) for damping in DAMPINGS}
    print("chip_learned damping", best_of(impaired(TOGETHER), by_damping, SNR_DB, 60_000))


def table() -> None:
    """Count every preset under each impairment at its defaults."""
    clean = impaired([])
    cases = {"none, at 10 dB": (clean, 10)}
    for impairment in (uwb.Impulsive(), uwb.Tone(), uwb.HiddenUsers(), uwb.Wifi(), uwb.Adc()):
        cases[type(impairment).__name__] = (impaired([impairment]), SNR_DB)
    cases["together"] = (impaired(TOGETHER), SNR_DB)
    rows = []
    for name, detector in presets().items():
        cells = [cell(counted(scenario, detector, snr_db)) for scenario, snr_db in cases.values()]
        rows.append((name, *cells))
    print_table(("detector", *cases), rows)

    told = counted(impaired([uwb.Impulsive()]), chip_sic(uwb.KnownImpulses()), SNR_DB)
    print("told the law:", cell(told))

    plain = {str(damping): chip_sic(None, damping) for damping in DAMPINGS}
    best = best_of(clean, plain, snr_db=10, bits=300_000)
    pair = {"plain": plain[best], "learned": presets()["chip_learned"]}
    results = swept(clean, pair, snr_db=10, bits=400_000)
    print("with none, chip_learned over chip_sic at its best damping:", results.ber("learned") / results.ber("plain"))


def mixtures() -> None:
    """Set chip_learned against the best fixed suppressor for each mixture, across the range of its training."""
    rivals = presets()
    learned = rivals.pop("chip_learned")
    for settings in grid(width=(1, 3, 5, 9), margin=(0, 1, 3)):
        cleaner = uwb.Robust(width=int(settings["width"]), margin=settings["margin"])
        rivals[json.dumps(settings)] = chip_sic(cleaner, damping=0.1)
    rows = []
    for impulses, tone, hidden in MIXTURES:
        scenario = impaired([uwb.Impulsive(power_db=impulses), uwb.Tone(tone), uwb.HiddenUsers(power_db=hidden)])
        rival = best_of(scenario, rivals, SNR_DB, bits=30_000)
        results = swept(scenario, {"rival": rivals[rival], "learned": learned}, SNR_DB, bits=200_000)
        rival_row = results.curve("rival")[0]
        learned_row = results.curve("learned")[0]
        gain = ratio_text(results.ber("rival") / results.ber("learned"))
        rows.append((impulses, tone, hidden, rival, cell(rival_row), cell(learned_row), learned_row.errors, gain))
    print_table(("impulses", "tone", "hidden user", "rival", "its BER", "chip_learned", "errors", "times fewer"), rows)


def strengths() -> None:
    """Plot the BER against each impairment's strength."""
    varied = {
        "impairments.impulsive.power_db": (uwb.Impulsive(), [5, 15, 25, 35]),
        "impairments.tone.power_db": (uwb.Tone(), [-10, 0, 10, 20]),
        "impairments.hidden_users.power_db": (uwb.HiddenUsers(), [0, 5, 10, 15, 20]),
        "impairments.wifi.power_db": (uwb.Wifi(), [0, 5, 10, 15, 20]),
        "impairments.adc.bits": (uwb.Adc(), [1, 2, 3, 4]),
    }
    stop = uwb.Stop(0.2, 100_000)
    figure = Figure(figsize=(11, 6.4), layout="constrained")
    *panels, legend_panel = figure.subplots(2, 3).flat
    for axes, (key, (impairment, values)) in zip(panels, varied.items(), strict=True):
        scenario = impaired([impairment])
        results = uwb.vary(scenario, presets(), 10, key=key, values=values, stop=stop, seed=COUNTING_SEED)
        uwb.plot_ber(results, curves=[*presets(), "matched_filter"], title="", ylim=[4e-4, 0.5], ax=axes)
        legend = axes.get_legend()
        legend.remove()
    names = [text.get_text() for text in legend.get_texts()]
    short_names = [name.replace(", iteration 5", "").replace(" (for all),", ",\n") for name in names]
    legend_panel.legend(legend.legend_handles, short_names, loc="center", frameon=False)
    legend_panel.axis("off")
    figure.savefig(IMAGES / "impairments.png", dpi=110)


if __name__ == "__main__":
    allow_untrained_settings()
    run_stages(__doc__, [tune, table, mixtures, strengths])
