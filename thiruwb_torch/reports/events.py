"""TensorBoard event files."""

import contextlib
import html
import io
import re
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter

_PNG_SIZE_AT, _RGBA = 16, 4
_CARD_HEIGHT = 208


@contextlib.contextmanager
def event_writer(folder: Path) -> Iterator["SummaryWriter"]:
    """A writer whose events replace those already in the folder."""
    from thiruwb_torch._support.files.events import DirectWriter

    for stale in folder.glob("events.out.tfevents.*"):
        # A running TensorBoard that finds its file gone never reads that folder again.
        stale.write_bytes(b"")
    with DirectWriter(str(folder)) as writer:
        writer.forget()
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
    """TensorBoard shrinks a picture to its card by dropping pixels, so this one is drawn at the card's size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_CARD_HEIGHT / figure.get_figheight())
    add_png(writer, tag, buffer.getvalue(), step)


def add_png(writer: "SummaryWriter", tag: str, png: bytes, step: int) -> None:
    """Events hold pictures as PNG, so a saved plot need not be drawn again."""
    from tensorboard.compat.proto.summary_pb2 import Summary

    width, height = struct.unpack_from(">II", png, _PNG_SIZE_AT)
    image = Summary.Image(width=width, height=height, colorspace=_RGBA, encoded_image_string=png)
    writer._get_file_writer().add_summary(Summary(value=[Summary.Value(tag=tag, image=image)]), step)


def as_plain_text(text: str) -> str:
    """Text that TensorBoard's Markdown shows as typed."""
    return re.sub(r"[\\`*_{}\[\]()!|]", lambda match: f"&#{ord(match[0])};", html.escape(text, quote=False))
