"""What each job of a multirun leaves for the report at its end. Jobs may run in other processes, so it is in files."""

import json
import shutil
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

_FOLDER = ".jobs"
_SWEPT = "swept.txt"


class JobReports(Callback):
    """Tells the process that starts a multirun where its jobs report. Hydra itself passes on only the first failure."""

    folder: ClassVar[Path | None] = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        JobReports.folder = Path(str(config.hydra.sweep.dir)) / _FOLDER
        shutil.rmtree(JobReports.folder, ignore_errors=True)
        overrides = OverridesParser.create().parse_overrides(list(config.hydra.overrides.task))
        keys = [one.key_or_group for one in overrides if one.is_sweep_override()]
        keys += [str(key).lstrip("+") for key in config.hydra.sweeper.get("params") or ()]
        JobReports.folder.mkdir(parents=True, exist_ok=True)
        (JobReports.folder / _SWEPT).write_text("\n".join(keys), encoding="utf-8")


def swept_settings() -> dict[str, str]:
    """Return this job's values of the settings that its multirun sweeps, as they were typed."""
    job = HydraConfig.get()
    if job.mode != RunMode.MULTIRUN:
        return {}
    file = Path(str(job.sweep.dir)) / _FOLDER / _SWEPT
    # A job on another machine may start after the multirun has cleared its files.
    keys = file.read_text(encoding="utf-8").splitlines() if file.exists() else []
    typed = (override.lstrip("+").partition("=") for override in job.overrides.task)
    return {key: value for key, _, value in typed if key in keys}


def report_failure(message: str) -> None:
    job = HydraConfig.get()
    _report({"failure": f"job {job.job.num} ({' '.join(job.overrides.task)}): {message}"})


def report_result(result: dict[str, Any]) -> None:
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        _report(result)


def _report(content: dict[str, Any]) -> None:
    job = HydraConfig.get()
    folder = Path(str(job.sweep.dir)) / _FOLDER
    folder.mkdir(parents=True, exist_ok=True)
    content = {"job": int(job.job.num), "overrides": list(job.overrides.task), **content}
    (folder / f"{job.job.num}.json").write_text(json.dumps(content), encoding="utf-8")


def conclude_multirun() -> list[str]:
    """Rank the results of a multirun that has just ended, and return its failures in the order of its jobs."""
    folder, JobReports.folder = JobReports.folder, None
    if folder is None:
        return []
    jobs = [json.loads(path.read_bytes()) for path in sorted(folder.glob("*.json"), key=lambda path: int(path.stem))]
    shutil.rmtree(folder, ignore_errors=True)
    if results := [job for job in jobs if "failure" not in job]:
        from thiruwb_torch.cli.ranking import report_ranking

        report_ranking(results, folder.parent)
    return [job["failure"] for job in jobs if "failure" in job]
