"""TensorBoard event files."""

import contextlib
import html
import io
import re
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

# TensorBoard and Matplotlib are slow to import, so they are loaded when first used.
if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from thiruwb_torch._support.files.events import DirectWriter

# The byte at which a PNG file holds its width and height.
_PNG_SIZE_AT = 16
# TensorBoard's number for the colour space.
_RGBA = 4
# The height in pixels at which TensorBoard shows a picture.
_CARD_HEIGHT = 208
_LONGEST_FOLDER_NAME = 80
_MARKDOWN_SIGNS = r"[\\`*_{}\[\]()!|]"


@contextlib.contextmanager
def event_writer(folder: Path) -> Iterator["DirectWriter"]:
    """Yield a writer whose events replace those already in the folder."""
    from thiruwb_torch._support.files.events import DirectWriter

    for stale in folder.glob("events.out.tfevents.*"):
        # A running TensorBoard that finds its file gone never reads that folder again.
        stale.write_bytes(b"")
    with DirectWriter(str(folder)) as writer:
        writer.forget()
        yield writer


def folder_names(labels: Iterable[str]) -> dict[str, str]:
    """Return a harmless folder name for each label, distinct even without case."""
    names: dict[str, str] = {}
    for label in labels:
        harmless = re.sub(r"[^\w.+-]+", "_", label).strip(".")
        name = harmless[:_LONGEST_FOLDER_NAME] or "_"
        taken = {other.lower() for other in names.values()}
        while name.lower() in taken:
            name += "_"
        names[label] = name
    return names


def add_figure(writer: "DirectWriter", tag: str, figure: "Figure", step: int) -> None:
    """Log a figure, drawn at the size of its card in TensorBoard.

    TensorBoard would shrink a larger picture by dropping pixels.
    """
    buffer = io.BytesIO()
    dpi = _CARD_HEIGHT / figure.get_figheight()
    figure.savefig(buffer, format="png", dpi=dpi)
    add_png(writer, tag, buffer.getvalue(), step)


def add_png(writer: "DirectWriter", tag: str, png: bytes, step: int) -> None:
    """Log the content of a PNG file, so that a saved plot need not be drawn again."""
    from tensorboard.compat.proto.summary_pb2 import Summary

    width, height = struct.unpack_from(">II", png, _PNG_SIZE_AT)
    image = Summary.Image(
        width=width, height=height, colorspace=_RGBA, encoded_image_string=png
    )
    tagged = Summary.Value(tag=tag, image=image)
    writer.add_summary(Summary(value=[tagged]), step)


def as_plain_text(text: str) -> str:
    """Escape a text, so that TensorBoard's Markdown shows it as typed."""
    without_html = html.escape(text, quote=False)
    return re.sub(_MARKDOWN_SIGNS, lambda sign: f"&#{ord(sign[0])};", without_html)
