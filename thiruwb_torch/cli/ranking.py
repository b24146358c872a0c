"""The table at the end of a multirun of trainings."""

import math
from pathlib import Path
from typing import Any

from thiruwb_torch.cli.console import print_table, say
from thiruwb_torch.evaluation.seeds import seed_margin
from thiruwb_torch.reports.tables import write_csv


def report_ranking(jobs: list[dict[str, Any]], folder: Path) -> None:
    """Rank the settings by their validation loss. Jobs that differ only in their seed are one line."""
    shared = set.intersection(*(set(job["overrides"]) for job in jobs))
    groups: dict[str, list[dict[str, Any]]] = {}
    for job in jobs:
        own = [one for one in job["overrides"] if one not in shared and not one.lstrip("+").startswith("seed=")]
        groups.setdefault(" ".join(own), []).append(job)
    rows: list[dict[str, Any]] = [
        {"settings": settings, "jobs": " ".join(str(job["job"]) for job in group), **_means(group)}
        for settings, group in groups.items()
    ]
    rows.sort(key=lambda row: (math.isnan(row["loss"]), row["loss"]))
    write_csv(folder / "ranking.csv", [{"rank": rank, **row} for rank, row in enumerate(rows, 1)])
    cells = [(row["settings"], row["jobs"], _cell(row, "loss"), _cell(row, "ber")) for row in rows]
    print_table(("settings, best first", "jobs", "validation loss", "BER"), cells, text_columns=2)
    if len(rows) < len(jobs):
        say("± is the 95 % margin of the mean over the seeds, all on the same validation packets.")
    if len({job["yardstick"] for job in jobs}) > 1:
        say("These jobs differ in their loss or in what they validate on, so their losses are not like for like.")
    say(f"ranking.csv is in {folder}")


def _means(jobs: list[dict[str, Any]]) -> dict[str, float]:
    means = {}
    for name in ("loss", "ber"):
        values = [job[name] for job in jobs]
        means[name] = sum(values) / len(values)
        means[f"{name}_margin"] = seed_margin(values) if len(values) > 1 else float("nan")
    return means


def _cell(row: dict[str, Any], name: str) -> str:
    margin = row[f"{name}_margin"]
    return f"{row[name]:.3e}" + ("" if math.isnan(margin) else f" ± {margin:.1e}")
