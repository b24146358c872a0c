"""thiruwb-inspect: a detector's LLRs by iteration, for TensorBoard and as pictures."""

import shlex
from pathlib import Path

from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch._support.files.storage import locked_folder, require_absent
from thiruwb_torch.cli.build import SCENARIO_KEYS, build_detectors, build_points, build_scenario
from thiruwb_torch.cli.console import print_table, say
from thiruwb_torch.cli.launch import Config, require_known_keys
from thiruwb_torch.evaluation.error_split import HEADER, table_rows
from thiruwb_torch.evaluation.inspection import COLUMNS, inspect_llrs
from thiruwb_torch.evaluation.notes import OVER_ALL_ANTENNAS
from thiruwb_torch.reports.channel_plot import write_channel_plot
from thiruwb_torch.reports.events import folder_names
from thiruwb_torch.reports.llr_views import write_comparison, write_inspection

_ENOUGH_ERRORS = 100


def command(config: Config, folder: Path) -> None:
    require_known_keys(config, (*SCENARIO_KEYS, "bits", "optimum_width"))
    scenario, detectors, device = (
        build_scenario(config, say),
        build_detectors(config, say),
        resolve_device(config["device"]),
    )
    points = dict.fromkeys(build_points(config, scenario))
    runs = {
        (label, snr_db): f"{name}_{snr_db:g}dB" for label, name in folder_names(detectors).items() for snr_db in points
    }
    comparisons = {snr_db: f"_all_{snr_db:g}dB" for snr_db in points if len(detectors) > 1}
    options = {"bits": config["bits"], "seed": config["seed"], "optimum_width": config["optimum_width"]}
    rows = []
    split_rows = []
    uncertain = []
    has_antennas = scenario.system.antennas > 1
    runs_of_remark: dict[str, list[str]] = {}
    with locked_folder(folder):
        require_absent(folder, *runs.values())
        write_channel_plot(scenario.channel, folder)
        for snr_db in points:
            found = {}
            level = f"{snr_db:g} dB" + " over all antennas" * has_antennas
            for label, detector in detectors.items():
                found[label] = inspection = inspect_llrs(scenario, detector, snr_db, device=device, **options)
                title = f"{label} at {level}"
                write_inspection(inspection, folder / runs[label, snr_db], title)
                start = (label, f"{snr_db:g}")
                rows += [(*start, *cells) for cells in inspection._rows()]
                if comparisons and inspection.counts()["errors"][-1] < _ENOUGH_ERRORS:
                    uncertain.append(title)
                if inspection.split is not None:
                    split_rows += [(*start, n, *cells) for n, cells in enumerate(table_rows(inspection.split), 1)]
                for remark in inspection._remarks():
                    runs_of_remark.setdefault(remark, []).append(title)
            if comparisons:
                write_comparison(found, folder / comparisons[snr_db], level)
    print_table(("detector", "SNR dB", "iter.", *COLUMNS), rows)
    if uncertain:
        say(
            f"These end with under {_ENOUGH_ERRORS} errors, so raise bits before you rank them: {', '.join(uncertain)}."
        )
    if split_rows:
        print_table(("detector", "SNR dB", "iter.", *HEADER), split_rows)
    if has_antennas:
        say(f"The SNR is the {OVER_ALL_ANTENNAS}.")
    for remark, titles in sorted(runs_of_remark.items(), key=lambda item: len(item[1])):
        say(remark if len(titles) == len(runs) else f"{', '.join(titles)}: {remark}")
    say(f"The pictures are in {folder}. To explore them: tensorboard --logdir {shlex.quote(str(folder))}")
    say("Open it with ?smoothing=0 after its address, or its curves will blend the iterations.")
