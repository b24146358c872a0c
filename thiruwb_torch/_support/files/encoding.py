"""Text in whichever encoding it was saved."""

import codecs
import re
from pathlib import Path

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.storage import require_file

MAX_TEXT_BYTES = 64 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, *, words_matter: bool = False) -> str:
    """A file's text, with newlines as \\n. Unless `words_matter`, any code page will do: all spell numbers alike."""
    require_file(path, MAX_TEXT_BYTES)
    return decode_text(path.read_bytes(), path, words_matter=words_matter)


def decode_text(data: bytes, path: Path, *, words_matter: bool = False) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) / 3:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if words_matter:
            line = data[: error.start].count(b"\n") + 1
            raise InputError(f"{path}, line {line} is not in UTF-8 or UTF-16; save the file as UTF-8") from None
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    # Real logs have stray NULs between their records, so only a dense run of them marks a binary file.
    if text.count("\x00", 0, 4096) > len(text[:4096]) / 500:
        raise InputError(f"{path} is not a text file; save it as CSV, .npy, .npz or .mat")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\x00", "\ufffd"))
