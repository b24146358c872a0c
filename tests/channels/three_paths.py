"""A channel of three paths, and ways to write it as labs do."""

import numpy as np

import thiruwb_torch as uwb
from tests.helpers import DATA

CASES = DATA / "cases"
PATHS = np.array([1, 0, 0.5j, 0, 0, -0.25])
SIZES = np.abs(PATHS) / np.linalg.norm(PATHS)
RECORD = np.pad(PATHS, (4, 22))
HERTZ = 4e9 + 7.8125e6 * np.arange(64)
SPECTRUM = np.fft.fft(np.pad(PATHS, (9, 49)))
DB, DEGREES = 20 * np.log10(np.abs(SPECTRUM)), np.angle(SPECTRUM, deg=True)


def assert_reads(path, count=1, atol=1e-3, **settings):
    channel = uwb.load_channel(path, taps=6, **settings)
    np.testing.assert_allclose(channel.responses.abs(), np.tile(SIZES, (count, 1)), atol=atol)
    return channel


def table(header, *columns, separator=","):
    return (
        header + "\n" + "".join(separator.join(f"{x:.10g}" for x in row) + "\n" for row in zip(*columns, strict=True))
    )


def wide(names, *rows):
    return table(",".join(names), *np.transpose(rows))


def numbered(form, count=32, first=0):
    return [form.format(first + n) for n in range(count)]
