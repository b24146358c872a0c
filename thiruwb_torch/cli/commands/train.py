"""thiruwb-train: train an unrolled detector."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.description.building import build
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch.cli.build import SCENARIO_KEYS, build_detectors, build_later, build_points, build_scenario
from thiruwb_torch.cli.console import print_table, say
from thiruwb_torch.cli.launch import Config, require_known_keys
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.iterative import IterativeDetector
from thiruwb_torch.evaluation.inspection import inspect_llrs
from thiruwb_torch.reports.channel_plot import write_channel_plot
from thiruwb_torch.reports.llr_views import log_training_views
from thiruwb_torch.simulation.scenario import scored_users

if TYPE_CHECKING:
    from thiruwb_torch.training import DetectorTraining


def command(config: Config, folder: Path) -> None:
    require_known_keys(config, (*SCENARIO_KEYS, "learn", "training", "trainer", "optimizer", "schedule"))
    scenario, detector, device = (
        build_scenario(config, say),
        _learning_detector(config),
        resolve_device(config["device"]),
    )
    optimizer = build_later("optimizer", config["optimizer"])
    # Lightning is slow to import, so the mistakes above are reported first.
    from thiruwb_torch.training import Recipe, train

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    best = train(
        scenario,
        detector,
        build_points(config, scenario),
        folder,
        recipe=build("training", Recipe, config["training"]),
        optimizer=optimizer,
        schedule=build_later("schedule", config["schedule"]) if config.get("schedule") else None,
        trainer=config["trainer"],
        seed=config["seed"],
        device=device,
        after_validation=_report_progress,
    )
    if isinstance(best, IterativeDetector) and best.learn:
        _print_learned_values(best)
    say(f"best.ckpt, last.ckpt and tensorboard/ are in {folder}")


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
    if isinstance(detector, IterativeDetector) and not detector.learn:
        detector.start_learning(config["learn"])
    return detector


def _report_progress(module: "DetectorTraining") -> None:
    metrics, scenario = module.trainer.callback_metrics, module.scenario
    loss, ber = float(metrics["validation/loss"]), float(metrics["validation/ber"])
    say(f"step {module.global_step} of {module.trainer.max_steps}: validation loss {loss:.3e}, BER {ber:.2e}")
    write_channel_plot(scenario.channel, Path(str(module.trainer.logger.save_dir)))  # type: ignore[union-attr]
    bits = max(1, module.recipe.batch_bits * scored_users(scenario) // scenario.system.users)
    inspection = inspect_llrs(scenario, module.detector, sum(module.snr_range) / 2, bits=bits, device=module.device)
    log_training_views(module.logger.experiment, inspection, module.global_step)  # type: ignore[union-attr]
