"""TensorBoard event files."""

import contextlib
import html
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter


@contextlib.contextmanager
def event_writer(folder: Path) -> Iterator["SummaryWriter"]:
    """A writer whose events replace those already in the folder."""
    from torch.utils.tensorboard import SummaryWriter

    for stale in folder.glob("events.out.tfevents.*"):
        stale.unlink()
    with SummaryWriter(str(folder)) as writer:
        yield writer


def folder_names(labels: Iterable[str]) -> dict[str, str]:
    """A distinct, harmless folder name for each label."""
    names: dict[str, str] = {}
    for label in labels:
        name = re.sub(r"[^\w.+-]+", "_", label).strip(".")[:80] or "_"
        while name.lower() in map(str.lower, names.values()):
            name += "_"
        names[label] = name
    return names


def add_figure(writer: "SummaryWriter", tag: str, figure: "Figure", step: int) -> None:
    from matplotlib.image import imread

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    buffer.seek(0)
    writer.add_image(tag, np.asarray(imread(buffer))[..., :3], step, dataformats="HWC")


def as_plain_text(text: str) -> str:
    """Text that TensorBoard's Markdown shows as typed."""
    return re.sub(r"[\\`*_{}\[\]()!|]", lambda match: f"&#{ord(match[0])};", html.escape(text, quote=False))
