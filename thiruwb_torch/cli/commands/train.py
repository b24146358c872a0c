"""thiruwb-train: train an unrolled detector."""

import json
import re
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch.cli.build import SCENARIO_KEYS, build_detectors, build_later, build_points, build_scenario
from thiruwb_torch.cli.console import announce_compiling, print_table, say
from thiruwb_torch.cli.launch import Config, require_known_keys
from thiruwb_torch.cli.multirun import report_result, swept_settings
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.checkpoint import load_into
from thiruwb_torch.detectors.coverage import coverage_text
from thiruwb_torch.detectors.iterative import IterativeDetector

if TYPE_CHECKING:
    from thiruwb_torch.training import DetectorTraining

_KEYS = ("learn", "start_from", "compile", "training", "trainer", "optimizer", "schedule")


def command(config: Config, folder: Path) -> float:
    """Return the best validation loss, for Hydra's sweepers."""
    require_known_keys(config, (*SCENARIO_KEYS, *_KEYS))
    scenario, detector = build_scenario(config, say), _learning_detector(config)
    arguments: dict[str, Any] = {
        "snr_db": build_points(config, scenario),
        "optimizer": build_later("optimizer", config["optimizer"]),
        "schedule": build_later("schedule", config["schedule"]) if config.get("schedule") else None,
        "compile": config.get("compile", False),
        "swept": swept_settings(),
        "device": resolve_device(config["device"]),
    }
    # Lightning is slow to import, so the mistakes above are reported first.
    from thiruwb_torch.cli.build_training import build_training
    from thiruwb_torch.training import TrainingInterrupted, train

    arguments |= build_training(config, scenario) | {"seed": config["seed"], "after_validation": _report_progress}
    if arguments["compile"]:
        announce_compiling()
    try:
        best = train(detector=detector, output_dir=folder, config=dict(config), **arguments)
    except TrainingInterrupted as stopped:
        say(f"last.ckpt is at step {stopped.step}. To carry on, run the same command with output_dir={folder}")
        raise
    if isinstance(best, IterativeDetector) and best.learn:
        _print_learned_values(best)
    known = best.trained_on or {}
    loss, ber = known["validation"]["loss"], known["validation"]["ber"]
    say(f"best.ckpt has a validation loss of {loss:.3e} and a BER of {ber:.2e}, after {known.get('steps', 0)} steps.")
    if trained_on := coverage_text(known):
        say(f"It was trained on: {trained_on}")
    say(f"best.ckpt, last.ckpt, config.yaml, metrics.csv and tensorboard/ are in {folder}")
    report_result({"loss": loss, "ber": ber, "steps": known.get("steps", 0), "yardstick": _yardstick(config)})
    return float(loss)


def _yardstick(config: Config) -> int:
    """A number that two jobs share if their validation losses measure the same thing."""
    training: dict[str, Any] = config["training"]
    unrelated = ("detectors", "iterations", "seed", "device", "deterministic", "output_dir")
    sets = training.get("validation") or [training.get("mix"), training.get("data")]
    decisive = [config.get(key) for key in SCENARIO_KEYS if key not in unrelated]
    return zlib.crc32(json.dumps([decisive, sets, training.get("loss"), training.get("validation_seed")]).encode())


def _print_learned_values(best: IterativeDetector) -> None:
    values = {name: [f"{value:.3f}" for value in tensor.tolist()] for name, tensor in best.learned_values().items()}
    rows = [
        (name, *(["-", *cells] if name == "damping" else [*cells, "-"])[: best.iterations])
        for name, cells in values.items()
    ]
    print_table(("iteration", *map(str, range(1, best.iterations + 1))), rows)


def _learning_detector(config: Config) -> Detector:
    detector, *others = build_detectors(config).values()
    if others:
        raise InputError("detectors must list one detector to train, as in detectors=[sic]")
    if config["start_from"] is not None:
        load_into(detector, str(config["start_from"]))
    if isinstance(detector, IterativeDetector) and not detector.learn:
        detector.start_learning(config["learn"])
    return detector


def _report_progress(module: "DetectorTraining") -> None:
    metrics = {key: float(value) for key, value in module.trainer.callback_metrics.items()}
    text = f"validation loss {metrics['validation/loss']:.3e}, BER {metrics['validation/ber']:.2e}"
    named = [f"{key.split('/')[1]} {ber:.2e}" for key, ber in metrics.items() if re.fullmatch("validation/.+/ber", key)]
    say(f"step {module.global_step} of {module.trainer.max_steps}: {text}" + f" ({', '.join(named)})" * bool(named))
    module._offer_compile_hint(say)
