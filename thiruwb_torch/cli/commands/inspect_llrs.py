"""thiruwb-inspect: a detector's LLRs by iteration, for TensorBoard and as pictures."""

import shlex
from dataclasses import dataclass, field
from pathlib import Path

from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch._support.files.storage import locked_folder, require_absent
from thiruwb_torch.cli.build import SCENARIO_KEYS, build_detectors, build_points, build_scenario
from thiruwb_torch.cli.console import print_table, say
from thiruwb_torch.cli.launch import Config, require_known_keys
from thiruwb_torch.evaluation.error_split import HEADER, table_rows
from thiruwb_torch.evaluation.inspection import COLUMNS, Inspection, inspect_llrs
from thiruwb_torch.evaluation.notes import OVER_ALL_ANTENNAS
from thiruwb_torch.evaluation.sights import note_on_sights, sight_of
from thiruwb_torch.reports.channel_plot import write_channel_plot
from thiruwb_torch.reports.events import folder_names
from thiruwb_torch.reports.llr_views import write_comparison, write_inspection
from thiruwb_torch.simulation.receivers import needs_of

_ENOUGH_ERRORS = 100
_PLACE = ("detector", "SNR dB", "iter.")


@dataclass
class _Report:
    """What is printed of the inspections, which are too large to keep."""

    rows: list[tuple[object, ...]] = field(default_factory=list)
    split_rows: list[tuple[object, ...]] = field(default_factory=list)
    titles: list[str] = field(default_factory=list)
    titles_with_few_errors: list[str] = field(default_factory=list)
    titles_by_remark: dict[str, list[str]] = field(default_factory=dict)

    def add(self, inspection: Inspection, label: str, title: str) -> None:
        place = (label, f"{inspection.snr_db:g}")
        self.rows += [(*place, *cells) for cells in inspection._rows()]
        if inspection.split is not None:
            for iteration, cells in enumerate(table_rows(inspection.split), 1):
                self.split_rows.append((*place, iteration, *cells))

        self.titles.append(title)
        if inspection.counts()["errors"][-1] < _ENOUGH_ERRORS:
            self.titles_with_few_errors.append(title)
        for remark in inspection._remarks():
            self.titles_by_remark.setdefault(remark, []).append(title)

    def print_tables(self, is_comparison: bool) -> None:
        print_table((*_PLACE, *COLUMNS), self.rows)
        if is_comparison and self.titles_with_few_errors:
            listed = ", ".join(self.titles_with_few_errors)
            say(f"These end with under {_ENOUGH_ERRORS} errors, so raise bits before you rank them: {listed}.")
        if self.split_rows:
            print_table((*_PLACE, *HEADER), self.split_rows)

    def print_remarks(self) -> None:
        """Print the rarest remarks first. One that holds for all inspections names none."""
        for remark, titles in sorted(self.titles_by_remark.items(), key=lambda item: len(item[1])):
            is_general = len(titles) == len(self.titles)
            say(remark if is_general else f"{', '.join(titles)}: {remark}")


def command(config: Config, folder: Path) -> None:
    require_known_keys(config, (*SCENARIO_KEYS, "bits", "optimum_width"))
    scenario = build_scenario(config, say)
    detectors = build_detectors(config, say)
    device = resolve_device(config["device"])
    points = dict.fromkeys(build_points(config, scenario))
    options = {key: config[key] for key in ("bits", "seed", "optimum_width")}
    names = folder_names(detectors)
    runs = {(label, snr_db): f"{names[label]}_{snr_db:g}dB" for label in detectors for snr_db in points}
    is_comparison = len(detectors) > 1
    has_antennas = scenario.system.antennas > 1

    report = _Report()
    with locked_folder(folder):
        require_absent(folder, *runs.values())
        write_channel_plot(scenario.channel, folder)
        for snr_db in points:
            level = f"{snr_db:g} dB over all antennas" if has_antennas else f"{snr_db:g} dB"
            found = {}
            for label, detector in detectors.items():
                found[label] = inspect_llrs(scenario, detector, snr_db, device=device, **options)
                title = f"{label} at {level}"
                write_inspection(found[label], folder / runs[label, snr_db], title)
                report.add(found[label], label, title)
            if is_comparison:
                write_comparison(found, folder / f"_all_{snr_db:g}dB", level)

    report.print_tables(is_comparison)
    if has_antennas:
        say(f"The SNR is the {OVER_ALL_ANTENNAS}.")
    sights = {label: sight_of(needs_of(detector, scenario), scenario) for label, detector in detectors.items()}
    if unequal := note_on_sights(sights):
        say(unequal)
    report.print_remarks()
    say(f"The pictures are in {folder}. To explore them: tensorboard --logdir {shlex.quote(str(folder))}")
    say("Open it with ?smoothing=0 after its address, or its curves will blend the iterations.")
