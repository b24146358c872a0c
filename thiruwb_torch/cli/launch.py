"""Starting a command under Hydra, and ending it with a short message when its input is at fault."""

import contextlib
import copy
import errno
import gc
import importlib
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from thiruwb_torch._support.checks import InputError, is_out_of_memory, require_flag, require_integer, unknown_key
from thiruwb_torch.cli.help import help_text
from thiruwb_torch.cli.hydra_internals import parse_command_line, read_yaml_as_saved
from thiruwb_torch.cli.multirun import conclude_multirun, report_failure

_PACKAGE = Path(__file__).parents[1]
# In a wheel the configs are inside the package; in a checkout they are beside it.
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_BAD_INPUT, _INTERRUPTED = 2, 130
# An experiment serves every command, so it may hold keys that this one has no use for.
_EXPERIMENT_KEYS = (
    *("stop", "target_ber", "estimator", "matched_filter", "figure", "vary"),
    *("training", "trainer", "learn", "start_from", "optimizer", "bits"),
)
# These can be set whether or not a detector's preset lists them.
_IN_EVERY_DETECTOR = r"^\+?(detectors\.[^.=]+\.(?:checkpoint|label)=)"


def _twice(key: str, *, _root_: DictConfig) -> int:
    """Return what `${twice:KEY}` stands for in a config."""
    return 2 * require_integer(key, OmegaConf.select(_root_, key))


OmegaConf.register_new_resolver("twice", _twice, replace=True)


class Config(dict[str, Any]):
    """A command's settings as plain data."""

    def __init__(self, composed: DictConfig) -> None:
        data = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
        assert isinstance(data, dict)
        super().__init__({str(key): value for key, value in data.items()})
        self._composed = composed

    def replacing(self, key: str, value: Any) -> "Config":
        """With one setting changed, and with it those that refer to it."""
        changed = copy.deepcopy(self._composed)
        OmegaConf.update(changed, key, value)
        return Config(changed)


def launch(name: str, module: str) -> None:
    """Run the `command` of that module with the config `name` as plain data, and its output folder."""
    debugging = os.environ.get("HYDRA_FULL_ERROR") == "1"
    # Hydra then passes exceptions on, where it would print a traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    warnings.showwarning = _show_warning
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    read_yaml_as_saved()
    arguments = parse_command_line()
    _put_overrides_last(arguments)

    def fail(error: Exception) -> NoReturn:
        message, of_jobs = _explain(error), conclude_multirun()
        for line in of_jobs or ([] if debugging or message is None else [message]):
            print(f"error: {line}", file=sys.stderr)
        if debugging or message is None:
            raise error
        sys.exit(_BAD_INPUT)

    def job(config: DictConfig) -> Any:
        try:
            return _run_job(module, config)
        except Exception as error:
            # In a multirun the other jobs go on, and all that failed are listed at its end.
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                with contextlib.suppress(OSError):
                    report_failure(_explain(error) or f"{type(error).__name__}: {error}")
                raise
            fail(error)

    try:
        if arguments.help and (text := help_text(CONFIG_DIR, name, arguments)):
            print(text)
        else:
            hydra.main(config_path=str(CONFIG_DIR), config_name=name, version_base="1.3")(job)()
            conclude_multirun()
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(_INTERRUPTED)
    except Exception as error:
        fail(error)
    finally:
        if not debugging:
            del os.environ["HYDRA_FULL_ERROR"]


def typed_overrides() -> list[str]:
    """The overrides on the command line."""
    return list(HydraConfig.get().overrides.task)


def require_known_keys(config: Config, known: Collection[str]) -> None:
    typed = {re.split(r"[.=]", override.lstrip("+"))[0] for override in typed_overrides()}
    for key in config:
        if key == "experiment":
            raise InputError("experiment files must start with the line `# @package _global_`; add it")
        if key not in known and (key in typed or key not in _EXPERIMENT_KEYS):
            raise unknown_key(key, key, known)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Print a warning as one plain line, above any progress bar."""
    # Imported here, to keep it out of the time that --help takes.
    from tqdm import tqdm

    tqdm.write(f"warning: {message}", file=sys.stderr, nolock=True)


def _put_overrides_last(arguments: Namespace) -> None:
    """Hydra takes overrides only in one run, and Lightning appends its own when it starts another rank."""
    options = sys.argv[1:]
    # --info would take the first override for its value.
    if not arguments.info:
        for override in arguments.overrides:
            options.remove(override)
        arguments.overrides = [re.sub(_IN_EVERY_DETECTOR, r"++\1", override) for override in arguments.overrides]
        sys.argv[1:] = [*options, *arguments.overrides]


def _run_job(module: str, config: DictConfig) -> Any:
    runtime, data = HydraConfig.get(), Config(config)
    # A `_target_` may be in the working folder or beside the user's configs.
    user_folders = [source.path for source in runtime.runtime.config_sources if source.provider == "command-line"]
    sys.path += [folder for folder in (runtime.runtime.cwd, *user_folders) if folder not in sys.path]
    if data["output_dir"] in (None, "") or isinstance(data["output_dir"], list | dict):
        raise InputError("output_dir must name a folder, as in output_dir=runs/a")
    folder = Path(str(data["output_dir"])).expanduser()
    if runtime.mode == RunMode.MULTIRUN:
        folder /= str(runtime.job.num)
        print(f"job {runtime.job.num}: {' '.join(typed_overrides())}", flush=True)
    if require_flag("deterministic", data.get("deterministic", False)):
        from thiruwb_torch._support.devices import make_repeatable

        make_repeatable()
    return _import_for_good(f"thiruwb_torch.cli.commands.{module}").command(data, folder)


def _import_for_good(name: str) -> ModuleType:
    """torch's many objects live to the end, and searching them for garbage would add seconds to every command."""
    if "torch" in sys.modules or not gc.isenabled():
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _explain(error: BaseException) -> str | None:
    """The message for an error that the user can mend, or None for a fault in the code."""
    text = str(error).strip()
    if isinstance(error, InputError):
        return text
    if is_out_of_memory(error):
        return "out of memory; lower system.symbols, system.users or the batch size"
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        options = error.options or sorted(path.stem for path in (CONFIG_DIR / group).glob("*.yaml"))
        return f"{group}={name} does not exist; choose from {', '.join(options)}, or add yours with --config-dir"
    if isinstance(error, OSError):
        remedy = "Free some space and run again" if error.errno == errno.ENOSPC else "Check that path and run again"
        return f"{error.filename or 'a file'}: {error.strerror or text}. {remedy}"
    if unknown := re.match(r"Could not override '(\S+?)'\.\s+To append", text):
        return f"{unknown[1]} is not a setting; check its spelling against --help, and that its detector is listed"
    if missing := re.match(r"Missing mandatory value: (\S+)", text):
        key = re.search(r"full_key: (\S+)", text)
        return f"{(key or missing)[1]} is required; add {(key or missing)[1]}=…"
    if absent := re.match(r"Interpolation key '(\S+)' not found\s+full_key: (\S+)", text):
        return _explain_reference(key=absent[2], target=absent[1])
    if isinstance(error, HydraException | OmegaConfBaseException | yaml.YAMLError):
        lines = [line.strip() for line in text.partition("Config search path")[0].splitlines() if line.strip()]
        override = getattr(error, "override", None)
        cause = f" ({str(error.__cause__).splitlines()[0]})" if str(error.__cause__ or "") and not override else ""
        advice = f"cannot read {override!r}; lists are written [1,2], and odd text in quotes: " if override else ""
        return advice + "; ".join(lines[: 1 if override else 5]) + cause
    # Launchers wrap a job's error.
    return _explain(error.__cause__) if error.__cause__ else None


def _explain_reference(key: str, target: str) -> str:
    group, _, name = target.partition(".")
    if group == "detectors" and (CONFIG_DIR / group / f"{name}.yaml").exists():
        return f"{key} refers to {target}, which is not listed; add {name} to detectors=[…]"
    return f"{key} refers to {target}, which is not a setting; check its spelling, and that its detector is listed"
