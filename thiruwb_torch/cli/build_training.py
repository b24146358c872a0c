"""From the config's `training` and `trainer` sections to the arguments of `train`."""

from typing import Any

from omegaconf import OmegaConf

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.description.building import build, require_section
from thiruwb_torch.cli.build import build_callable, build_channel, build_fec, build_pulse, build_target
from thiruwb_torch.cli.launch import CONFIG_DIR, Config
from thiruwb_torch.evaluation.fixed_data import FixedData
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.recordings.captures.capture import load_capture
from thiruwb_torch.simulation.scenario import Scenario
from thiruwb_torch.training import Mix, Recipe


def build_training(config: Config, scenario: Scenario) -> dict[str, Any]:
    settings = require_section("training", config["training"])
    mix, data, named = (settings.pop(key, None) for key in ("mix", "data", "validation"))
    if mix is not None and data is not None:
        raise InputError("training.data stands in place of training.mix; set one of them to null")
    if isinstance(settings.get("loss"), dict):
        settings["loss"] = build_callable("training.loss", settings["loss"])
    source = _source("training.mix", mix, scenario, config) if data is None else _data("training.data", data, config)
    sets = require_section("training.validation", named or {})
    return {
        "scenario": source,
        "validation": {str(name): _source(f"training.validation.{name}", sets[name], scenario, config) for name in sets}
        or None,
        "recipe": build("training", Recipe, settings),
        "trainer": {
            key: _objects(f"trainer.{key}", value)
            for key, value in require_section("trainer", config["trainer"]).items()
        },
    }


def _source(section: str, given: Any, scenario: Scenario, config: Config) -> Any:
    if given in (None, {}):
        return scenario
    if isinstance(given, list):
        return [_source(f"{section}.{place}", one, scenario, config) for place, one in enumerate(given)]
    if "_target_" in (settings := require_section(section, given)):
        return build_callable(section, settings)
    if "data" in settings:
        if len(settings) > 1:
            raise InputError(f"{section}.data has its own link and noise; remove the other settings beside it")
        return _data(f"{section}.data", settings["data"], config)
    if isinstance(names := settings.get("channel"), str | list):
        settings["channel"] = [_channel(section, name) for name in _listed(names)]
    if "pulse" in settings and not _is_group_of_settings(settings["pulse"]):
        settings["pulse"] = [build_pulse(f"{section}.pulse", one) for one in _listed(settings["pulse"])]
    return _mix(section, scenario, settings)


def _is_group_of_settings(given: Any) -> bool:
    """Whether this is like {tau:[0.4,0.5]}, and no whole part."""
    return isinstance(given, dict) and "_target_" not in given


def _mix(section: str, scenario: Scenario, settings: dict[str, Any]) -> Mix:
    try:
        return Mix(scenario, settings)
    except InputError as error:
        raise InputError(f"{section}: {error}") from None


def _channel(section: str, name: Any) -> Any:
    presets = {path.stem: path for path in (CONFIG_DIR / "channel").glob("*.yaml") if path.stem != "file"}
    if not isinstance(name, dict) and name not in presets:
        raise InputError(f"{section}.channel must list presets from {', '.join(sorted(presets))}, not {name!r}")
    if isinstance(name, dict):
        return build_channel(name)
    preset = require_section(name, OmegaConf.to_container(OmegaConf.load(presets[name])))
    # A preset that also sets the Rake has the channel as one of its sections.
    return build_channel(preset.get("channel", preset))


def _data(section: str, given: Any, config: Config) -> FixedData:
    """Captures take the config's Rake, code and score. A group gives any arguments of `FixedData`."""
    settings = dict(given) if isinstance(given, dict) else {"items": given}
    chip = {"chip_ns": settings["chip_ns"]} if "chip_ns" in settings else {}
    if not (captures := [load_capture(str(path), **chip) for path in _listed(settings.pop("items", None) or [])]):
        raise InputError(f"{section} must name captures, as in {section}=[a.npz,b.npz]")
    fec, in_loop = build_fec(config, captures[0].data_symbols)
    own = {
        "rake": build("rake", Rake, config["rake"]),
        "fec": fec,
        "decoder_in_loop": in_loop,
        "score": config["score"],
    }
    return build(section, FixedData, own | settings, items=captures)


def _objects(section: str, value: Any) -> Any:
    """Build the callbacks, loggers and the like that a setting holds: one, a list, or a group by name."""
    if isinstance(value, dict) and "_target_" in value:
        return build_target(section, value)
    named = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else None
    return value if named is None else [_objects(f"{section}.{name}", one) for name, one in named]


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
