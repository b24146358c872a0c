"""From config sections to the library's objects, whose constructors check types and ranges."""

import functools
import importlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, require_flag, require_integer, require_number
from thiruwb_torch._support.description.building import build, require_section
from thiruwb_torch._support.snr import ebn0_at, snr_points
from thiruwb_torch.channels.base import Channel
from thiruwb_torch.channels.rays import RayChannel, ray_model_of
from thiruwb_torch.channels.sampled import sampling_of
from thiruwb_torch.cli.launch import CONFIG_DIR, Config, typed_overrides
from thiruwb_torch.coding.base import Fec
from thiruwb_torch.coding.interleaved import require_fec
from thiruwb_torch.detectors.base import Detector, PulseDetector
from thiruwb_torch.detectors.checkpoint import load_into
from thiruwb_torch.detectors.coverage import coverage_text
from thiruwb_torch.detectors.search.search import Search
from thiruwb_torch.detectors.setup import received_channel
from thiruwb_torch.detectors.turbo import TurboDetector
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.link.system import System
from thiruwb_torch.simulation.plan import Plan, carried_bits
from thiruwb_torch.simulation.scenario import Scenario, idle_settings

Section = dict[str, Any]
COMMON_KEYS = ("rake", "fec", "detectors", "iterations", "device", "deterministic", "output_dir")
_SCENARIO_OPTIONS = ("score", "estimation_error_db", "estimation", "estimation_rounds", "estimation_prior")
SCENARIO_KEYS = (
    *COMMON_KEYS,
    *_SCENARIO_OPTIONS,
    "system",
    "channel",
    "pulse",
    "modulation",
    "impairments",
    "snr_db",
    "ebn0_db",
    "seed",
)
_PULSE_KEYS = ("pulse._target_", "pulse.roll_off", "pulse.tau")
_TURBO_KEYS = ("iterations", "damping", "tolerance")


def build_target(section: str, settings: Any, **given: Any) -> Any:
    """Build the class or call the function that a section's `_target_` names."""
    settings = require_section(section, settings)
    return build(section, locate(section, settings.pop("_target_", None)), settings, **given)


def build_callable(section: str, settings: Any) -> Any:
    """A class is built from the settings. A function gets them at each call, beside its other arguments."""
    others = require_section(section, settings)
    target = locate(section, others.pop("_target_", None))
    if isinstance(target, type):
        return build(section, target, others)
    build(section, inspect.signature(target).bind_partial, others)
    return functools.partial(target, **others)


def build_later(section: str, settings: Any) -> Callable[[Any], Any]:
    """A section's target, waiting for its first argument."""
    settings = require_section(section, settings)
    target = locate(section, settings.pop("_target_", None))
    return functools.partial(_build_on, section, target, settings)


def _build_on(section: str, target: Callable[..., Any], settings: Section, first: Any) -> Any:
    return build(section, functools.partial(target, first), settings)


def build_scenario(config: Config, say: Callable[[str], None] = print) -> Scenario:
    system, rake = build("system", System, config["system"]), build("rake", Rake, config["rake"])
    channel = build_channel(config["channel"])
    for line in channel.report:
        say(f"channel: {line}")
    options = {key: config[key] for key in _SCENARIO_OPTIONS if key in config}
    modulation = build_target("modulation", config["modulation"]) if config.get("modulation") else None
    options["impairments"] = _build_impairments(config.get("impairments") or {})
    options["pulse"] = build_pulse("pulse", config.get("pulse", "sinc"))
    fec, in_loop = build_fec(config, carried_bits(system, modulation))
    scenario = Scenario(
        system=system, channel=channel, rake=rake, modulation=modulation, fec=fec, decoder_in_loop=in_loop, **options
    )
    if _has_lost_its_rays(scenario):
        say("channel: the fixed set's chip-spaced taps stand for the rays; channel.draws=null uses the rays themselves")
    idle = idle_settings(scenario)
    if isinstance(options["pulse"], str):
        # Only vary puts a name in the place of the section.
        idle |= dict.fromkeys(_PULSE_KEYS, "vary.key=pulse takes each pulse's default shape")
    for key, reason in idle.items():
        if _was_typed(f"{key}="):
            warnings.warn(f"{key} has no effect here, as {reason}", stacklevel=2)
    return scenario


def _has_lost_its_rays(scenario: Scenario) -> bool:
    """Whether pulses are shaped on a fixed set of draws from a ray model."""
    model = ray_model_of(scenario.channel)
    is_shaped = sampling_of(received_channel(scenario))._is_shaped
    return is_shaped and model is not None and model is not scenario.channel


def build_pulse(section: str, given: Any) -> Any:
    """Return the pulse of a section with a `_target_`. A name stands for itself."""
    if not isinstance(given, dict):
        return given
    with sampling.seeded_globally(0, "pulse"):
        return build_callable(section, given)


def _build_impairments(listed: Any) -> dict[str, Any]:
    built = {}
    for name, settings in require_section("impairments", listed).items():
        if _is_listed("impairments", name, settings):
            with sampling.seeded_globally(0, f"impairment {name}"):
                built[name] = build_target(f"impairments.{name}", settings)
    return built


def _is_listed(group: str, name: str, settings: Any) -> bool:
    """An experiment may have settings for a preset that the command line then left out."""
    if "_target_" in require_section(f"{group}.{name}", settings) or not (CONFIG_DIR / group / f"{name}.yaml").exists():
        return True
    if _was_typed(f"{group}.{name}."):
        raise InputError(f"{group}.{name} has a setting but is not listed; add it to {group}=[…]")
    return False


def build_fec(config: Config, symbols: int) -> tuple[Fec | None, bool]:
    """The code for packets of this length, and whether its decoder is in the loop."""
    settings = require_section("fec", config.get("fec") or {})
    in_loop = require_flag("fec.in_loop", settings.pop("in_loop", True))
    if not settings:
        return None, in_loop
    if "length" in inspect.signature(locate("fec", settings.get("_target_"))).parameters:
        settings.setdefault("length", symbols)
    with sampling.seeded_globally(0, "fec"):
        return require_fec(build_target("fec", settings)), in_loop


def build_detectors(config: Config, say: Callable[[str], None] | None = None) -> dict[str, Detector]:
    """Return the listed detectors by label."""
    return {label: build_detector(config, label, say) for label in detector_labels(config)}


def detector_labels(config: Config) -> list[str]:
    """Return the labels of the listed detectors, without building any."""
    labels: list[str] = []
    for name, label, _ in _listed_detectors(config):
        if label in labels:
            raise InputError(f"detectors.{name}.label repeats {label!r}; give each detector its own")
        labels.append(label)
    return labels


def build_detector(config: Config, label: str, say: Callable[[str], None] | None = None) -> Detector:
    """Return the listed detector with this label. A pulse detector is put into a `TurboDetector`."""
    iterations = require_integer("iterations", config["iterations"])
    seed = require_integer("seed", config.get("seed", 0), 0)
    name, _, settings = next(listed for listed in _listed_detectors(config) if listed[1] == label)
    settings.pop("max_snr_db", None)
    # By name, so that a network's first weights do not depend on which other detectors are listed.
    with sampling.seeded_globally(seed, f"weights of {name}"):
        detector = _with_checkpoint(f"detectors.{name}", settings, iterations)
    if say and detector.trained_on:
        say(f"{label} was trained on: {coverage_text(detector.trained_on)}")
    return detector


def _with_checkpoint(section: str, settings: Section, iterations: int) -> Detector:
    """A target without a `checkpoint` argument of its own is built first, and then gets the stored values."""
    is_its_own = "checkpoint" in inspect.signature(locate(section, settings.get("_target_"))).parameters
    checkpoint = None if is_its_own else settings.pop("checkpoint", None)
    detector = _build_detector(section, settings, iterations)
    if checkpoint is None:
        return detector
    try:
        return build(section, load_into, {"checkpoint": str(checkpoint)}, detector=detector)
    except InputError as error:
        # `detector` is an argument of `load_into`, and no setting. A search's weights are those of its `first`.
        setting = f"{section}.first" if isinstance(detector, Search) else section
        raise InputError(str(error).replace(f"{section}.detector ", f"{setting} ", 1)) from None


def _build_detector(section: str, settings: Section, iterations: int) -> Detector:
    target = locate(section, settings.get("_target_"))
    if isinstance(settings.get("first"), dict):
        # It may be another preset's whole section, as in first=${detectors.learned}.
        first = {key: value for key, value in settings["first"].items() if key not in ("label", "max_snr_db")}
        settings["first"] = _with_checkpoint(f"{section}.first", first, iterations)
    elif target is Search and settings.get("first") is not None:
        raise _not_a_first_detector(f"{section}.first", settings["first"])
    takes_them = isinstance(target, type) and issubclass(target, Detector)
    own = inspect.signature(target).parameters if takes_them else ()
    turbo = {key: settings.pop(key) for key in _TURBO_KEYS if key in settings and key not in own}
    detector = _build_with_parts(section, settings)
    if isinstance(detector, PulseDetector):
        return build(section, TurboDetector, {"iterations": iterations, **turbo}, pulse_detector=detector)
    if not isinstance(detector, Detector):
        raise InputError(f"{section}._target_ must be a subclass of thiruwb_torch.PulseDetector or Detector")
    if turbo:
        raise InputError(f"{section}.{next(iter(turbo))} applies only to a detector that iterates; remove it")
    return detector


def _not_a_first_detector(key: str, given: Any) -> InputError:
    is_preset = any(path.stem == given for path in (CONFIG_DIR / "detectors").glob("*.yaml"))
    preset = given if is_preset else "sic"
    return InputError(
        f"{key} must be a detector's section, not {given!r}; add {preset} to detectors=[…] and write "
        f"'{key}=${{detectors.{preset}}}' in single quotes, or give a section with a _target_"
    )


def _build_with_parts(section: str, settings: Section) -> Any:
    parts = [key for key in ("pulse_detector", "detector", "cleaner") if isinstance(settings.get(key), dict)]
    return build_target(
        section, settings | {key: _build_with_parts(f"{section}.{key}", settings[key]) for key in parts}
    )


def build_points(config: Config, scenario: Scenario) -> tuple[float, ...]:
    """The SNRs in dB. Whichever of `snr_db` and `ebn0_db` is typed stands in for a preset's other."""
    if _uses_ebn0(config):
        return snr_points(
            config["snr_db"] if _was_typed("snr_db=") else None, config["ebn0_db"], Plan(scenario).code_rate
        )
    return snr_points(config["snr_db"])


def _uses_ebn0(config: Config) -> bool:
    return config["ebn0_db"] is not None and (_was_typed("ebn0_db=") or not _was_typed("snr_db="))


def build_grids(config: Config, scenario: Scenario) -> dict[str, dict[str, list[float]]]:
    """Each detector's points, under the name of their axis."""
    snr_db, grids = build_points(config, scenario), {}
    for name, label, settings in _listed_detectors(config):
        limit = settings.get("max_snr_db")
        limit = max(snr_db) if limit is None else require_number(f"detectors.{name}.max_snr_db", limit)
        grids[label] = [point for point in snr_db if point <= limit]
        if not grids[label]:
            raise InputError(
                f"detectors.{name}.max_snr_db={limit:g} is below every snr_db; raise it, or set it to null"
            )
    if _uses_ebn0(config):
        return {
            "ebn0_db": {
                label: [ebn0_at(x, Plan(scenario).code_rate) for x in points] for label, points in grids.items()
            }
        }
    return {"snr_db": grids}


def _listed_detectors(config: Config) -> list[tuple[str, str, Section]]:
    listed = []
    for name, entry in require_section("detectors", config.get("detectors") or {}).items():
        settings = require_section(f"detectors.{name}", entry)
        if not _is_listed("detectors", name, settings):
            continue
        label = settings.pop("label", None)
        listed.append((name, name if label is None else str(label), settings))
    if not listed:
        raise InputError("detectors must list at least one, as in detectors=[rake,sic]")
    return listed


def build_channel(settings: Any) -> Channel:
    settings = require_section("channel", settings)
    draws, seed = settings.pop("draws", None), settings.get("seed", 0)
    if "seed" not in inspect.signature(locate("channel", settings.get("_target_"))).parameters:
        settings.pop("seed", None)
    with sampling.seeded_globally(require_integer("channel.seed", seed, 0), "channel"):
        channel = build_target("channel", settings)
    if not isinstance(channel, Channel):
        raise InputError("channel._target_ must give a thiruwb_torch.Channel")
    if draws is not None and isinstance(channel, RayChannel):
        return build("channel", channel.fixed, {"draws": draws, "seed": seed})
    # An experiment's number of draws lapses when its model is replaced; one that was typed must not pass in silence.
    if draws is not None and _was_typed("channel.draws="):
        raise InputError("channel.draws applies only to the IEEE models; remove it")
    return channel


def _was_typed(start: str) -> bool:
    return any(override.lstrip("+").startswith(start) for override in typed_overrides())


def locate(section: str, target: Any) -> Callable[..., Any]:
    if not isinstance(target, str):
        raise InputError(f"{section} needs a _target_, such as my_module.MyClass; or check the spelling of {section}")
    module, _, name = target.rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{section}._target_={target} cannot be imported ({error}); put its module here or in --config-dir"
        ) from None
