"""thiruwb-compare: detectors on the standard suite, against tuned rivals."""

import functools
from pathlib import Path

from hydra.core.hydra_config import HydraConfig

from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch.cli.build import build_detector, detector_labels
from thiruwb_torch.cli.console import print_table, say, show_progress
from thiruwb_torch.cli.launch import Config, require_known_keys
from thiruwb_torch.cli.torchrun import joined_ranks
from thiruwb_torch.comparison.cases import Case
from thiruwb_torch.comparison.run import compare
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.evaluation.comparison_text import SHORT_HEADER, notes_on, short_lines
from thiruwb_torch.reports.comparison_files import COMPARISON_FILES
from thiruwb_torch.sweeps.run import Interrupted

_PASSED_ON = ("scenarios", "device", "latex_rivals", "latex_label")
# The preset matched_filter only sets the last, and the bounds are always there.
_KEYS = (*_PASSED_ON, "detectors", "iterations", "deterministic", "output_dir", "matched_filter")


def command(config: Config, folder: Path) -> None:
    require_known_keys(config, _KEYS)
    say_once = functools.cache(say)

    def for_case(label: str, case: Case) -> Detector:
        iterations = case.iterations if config["iterations"] is None else config["iterations"]
        return build_detector(config.replacing("iterations", iterations), label, say_once)

    # A preset may calculate with the iterations, so they need a value here too.
    labels = detector_labels(config.replacing("iterations", 1)) if config.get("detectors") else []
    detectors = {label: functools.partial(for_case, label) for label in labels}
    # The presets of that group also serve thiruwb-paper, so only the name of the chosen one is used here.
    quality = HydraConfig.get().runtime.choices["quality"]
    options = {key: config[key] for key in _PASSED_ON}
    with joined_ranks(resolve_device(config["device"])):
        try:
            with show_progress(1.0) as show:
                found = compare(detectors, quality=quality, **options, output_dir=folder, progress=show)
        except Interrupted:
            say(f"The rows that were finished are in {folder}. To carry on, run the same command with that output_dir.")
            raise
        print_table(SHORT_HEADER, short_lines(found.summary(), found.pairs), text_columns=len(SHORT_HEADER))
        for note in notes_on(found.rows, found.pairs):
            say(note)
        say("A ratio is a BER over another, and a time is over that of sic. Brackets hold 95 % intervals.")
        say(f"{', '.join(COMPARISON_FILES)} are in {folder}")
