"""Figure 7: the dB lost to a single user, against multiplications."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import torch

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError
from thiruwb_torch.detectors.base import Detector, multiplications
from thiruwb_torch.detectors.iterative import IterativeDetector
from thiruwb_torch.evaluation.block_sizes import usual_packets
from thiruwb_torch.evaluation.paired import Measured
from thiruwb_torch.evaluation.results import Results
from thiruwb_torch.reports.figures import add_legend, detector_style, new_axes, save_figure
from thiruwb_torch.reports.tables import write_csv
from thiruwb_torch.simulation.packets import simulate
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import Scenario

_COUNTED_PACKETS = 400


class TradePoint(NamedTuple):
    multiplications: float  # per user and bit, up to and including this iteration
    snr_db: Measured
    loss_db: Measured


# For each detector, a point for each iteration.
Trade = dict[str, list[TradePoint]]


@torch.no_grad()
def measure_trade(
    results: Results,
    scenario: Scenario,
    detectors: Mapping[str, Detector],
    target_ber: float,
    seed: int,
    device: torch.device,
) -> Trade:
    turbo = {label: detector for label, detector in detectors.items() if isinstance(detector, IterativeDetector)}
    if not turbo:
        raise InputError("detectors must list a turbo detector for figure.kind=trade, as in detectors=[gaussian,sic]")
    generator = sampling.stream(seed, "multiplications", device=device)
    block = usual_packets(Plan(scenario), device)
    costs: dict[str, list[float]] = {label: [] for label in turbo}
    for _ in range(0, _COUNTED_PACKETS, block):
        observation = simulate(scenario, block, generator).observe(0)
        for label, detector in turbo.items():
            costs[label].append(float(multiplications(detector, observation).float().mean()))
    return {
        label: [
            TradePoint(
                n * sum(cost) / len(cost), results.snr_at(target_ber, label, n), results.loss_db(target_ber, label, n)
            )
            for n in range(1, turbo[label].iterations + 1)
        ]
        for label, cost in costs.items()
    }


def write_trade_figure(trade: Trade, target_ber: float, folder: Path, name: str) -> None:
    title = "Points are numbered by iteration, with 95 % intervals"
    figure, axes = new_axes(
        "multiplications per user and bit", f"dB lost to a single user at BER {target_ber:g}", title
    )
    entries, rows = [], []
    for label, points in trade.items():
        cost, loss = [point.multiplications for point in points], [point.loss_db for point in points]
        style = {**detector_style(label), "markersize": 4.5}
        bars = axes.errorbar(cost, [x.value for x in loss], [x.margin for x in loss], capsize=2, linewidth=1.1, **style)
        entries.append((bars.lines[0], label))
        for iteration, point in enumerate(points, 1):
            place = (point.multiplications, point.loss_db.value)
            axes.annotate(str(iteration), place, (4, 4), textcoords="offset points", fontsize=8, color=style["color"])
            row = {"detector": label, "iteration": iteration, "multiplications": point.multiplications}
            rows.append(row | point.snr_db.columns("snr_db") | point.loss_db.columns("loss_db"))
    axes.set_xlim(left=0)
    add_legend(axes, entries)
    save_figure(figure, folder / f"{name}.png", folder / f"{name}.pdf")
    write_csv(folder / f"{name}.csv", rows)
