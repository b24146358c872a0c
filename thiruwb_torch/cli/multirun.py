"""What each job of a multirun leaves for the report at its end. Jobs may run in other processes, so it is in files."""

import shutil
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

_FOLDER = ".jobs"


class JobReports(Callback):
    """Tells the process that starts a multirun where its jobs report. Hydra itself passes on only the first failure."""

    folder: ClassVar[Path | None] = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        JobReports.folder = Path(str(config.hydra.sweep.dir)) / _FOLDER
        shutil.rmtree(JobReports.folder, ignore_errors=True)


def report_failure(message: str) -> None:
    job = HydraConfig.get()
    folder = Path(str(job.sweep.dir)) / _FOLDER
    folder.mkdir(parents=True, exist_ok=True)
    text = f"job {job.job.num} ({' '.join(job.overrides.task)}): {message}"
    (folder / f"{job.job.num}.failed").write_text(text, encoding="utf-8")


def take_failures() -> list[str]:
    """Those of the multirun that has just ended, in the order of its jobs."""
    folder, JobReports.folder = JobReports.folder, None
    if folder is None:
        return []
    found = [
        path.read_text(encoding="utf-8") for path in sorted(folder.glob("*.failed"), key=lambda path: int(path.stem))
    ]
    shutil.rmtree(folder, ignore_errors=True)
    return found
