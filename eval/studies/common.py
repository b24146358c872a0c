"""What the studies share: two scenarios, Markdown tables, and a command line."""

import argparse
import inspect
import itertools
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import thiruwb_torch as uwb

ROOT = Path(__file__).parents[2]
IMAGES = ROOT / "docs" / "images"
PAPER = uwb.Scenario(channel=uwb.Ieee3a(1).fixed(100))
CROWDED = uwb.Scenario(
    system=uwb.System(users=48, chips_per_frame=50, symbols=20, interferer_db=0),
    rake=uwb.Rake(10),
    score="all",
)

Stage = Callable[[], None]


def crowded_with(**settings: Any) -> uwb.Scenario:
    """Return the scenario `crowded`, with some settings of its system changed."""
    return replace(CROWDED, system=replace(CROWDED.system, **settings))


def grid(**values: Sequence[float]) -> list[dict[str, float]]:
    """Return every combination of the values, as keyword arguments."""
    combinations = itertools.product(*values.values())
    return [dict(zip(values, chosen, strict=True)) for chosen in combinations]


def best_of(scenario: uwb.Scenario, candidates: dict[str, uwb.Detector], snr_db: float, bits: int) -> str:
    """Return the label of the candidate with the lowest BER on seed 1, which no table is counted on."""
    results = uwb.evaluate(scenario, candidates, snr_db, stop=uwb.Stop(0, bits), seed=1)
    return min(candidates, key=lambda label: results.ber(label).value)


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_table(header: Sequence[object], rows: Iterable[Iterable[object]] = ()) -> None:
    """Print a Markdown table. `print_row` adds to it."""
    print_row(*header)
    print_row(*["---"] * len(header))
    for row in rows:
        print_row(*row)


def ber_text(results: uwb.Results, label: str, snr_db: float, iteration: int | None = None) -> str:
    """Return a BER with the relative half-width of its interval."""
    ber = results.ber(label, snr_db, iteration)
    if not ber.value:
        return "no errors"
    return f"{ber.value:.2e} ± {ber.margin / ber.value:.0%}"


def ratio_text(ratio: uwb.Measured, digits: int = 2) -> str:
    return f"{ratio.value:.{digits}f} ± {ratio.margin:.{digits}f}"


def allow_untrained_settings() -> None:
    """Silence the warning about learned detectors, for studies that run them far from their training on purpose."""
    warnings.filterwarnings("ignore", ".*far outside")


def summary(stage: Callable[..., Any]) -> str:
    """Return the first line of a function's docstring."""
    return (inspect.getdoc(stage) or "").partition("\n")[0]


def run_stages(description: str, stages: Sequence[Stage], default: Sequence[Stage] = ()) -> None:
    """Run the functions that the command line names. If it names none, run `default`, or else all."""
    by_name = {stage.__name__: stage for stage in stages}
    default_names = [stage.__name__ for stage in default or stages]
    listing = [f"  {name:<20}  {summary(stage)}" for name, stage in by_name.items()]
    parser = argparse.ArgumentParser(
        description=description,
        epilog="\n".join(["stages:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="STAGE", help=f"default: {' '.join(default_names)}")
    names = parser.parse_args().names or default_names
    for name in names:
        if name not in by_name:
            parser.error(f"there is no stage {name}; choose from {', '.join(by_name)}")
    for name in names:
        print(f"\n{name}: {summary(by_name[name])}\n", flush=True)
        by_name[name]()
