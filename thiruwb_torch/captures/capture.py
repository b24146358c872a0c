"""The capture format: named arrays in a `.npz` or `.mat` file, with the chips there or in a SigMF recording."""

import math
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch.captures.samples import Samples, array_samples, npz_samples
from thiruwb_torch.captures.sigmf import sigmf_base, sigmf_samples, write_sigmf
from thiruwb_torch.channels.rays import CHIP_NS
from thiruwb_torch.checks import InputError, require_choice, require_integer, require_number
from thiruwb_torch.files.arrays import read_variables
from thiruwb_torch.files.storage import atomic_write
from thiruwb_torch.link.link import Link, pulses_of, require_bits, require_variance
from thiruwb_torch.shapes import Interleavers, PerBit, PerPacket, Pilots, Signal
from thiruwb_torch.tensor_checks import require_signs, require_tensor

_VERSION = 2
_REQUIRED = ("hops", "polarity", "frames_per_symbol", "chips_per_frame")
_MAY_BE_UNKNOWN = ("taps", "delays")


@dataclass(frozen=True)
class Capture:
    """A recording with its link, in double precision. Its chips stay on disk until they are asked for.

    One with `pilots` may lack its taps, which are then zeros in `link`.

    >>> import thiruwb_torch as uwb
    >>> generator = torch.Generator().manual_seed(0)
    >>> link = uwb.System(symbols=20).draw_link(uwb.Ieee3a(), 2, generator)
    >>> received = link.transmit(link.random_bits(generator)) + link.random_noise(0.1, generator)
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     uwb.save_capture(f"{folder}/a.npz", received, link, noise_variance=0.1)
    ...     capture = uwb.load_capture(f"{folder}/a.npz")
    ...     capture.link.users, capture.noise_variance.tolist()
    (5, [0.1, 0.1])
    """

    link: Link
    noise_variance: PerPacket | None  # [packets]
    bits: PerBit | None
    samples: Samples
    interleavers: Interleavers | None = None  # of a coded capture, if they are not the toolkit's own
    pilots: Pilots | None = None
    samples_per_chip: int = 1

    @property
    def data_symbols(self) -> int:
        """Those of each user that are not pilots."""
        return self.link.symbols - (0 if self.pilots is None else self.pilots.shape[2])

    def received(self) -> Signal:
        """All the chips that the link fills, [packets, chips]. With pilots, all samples: the link may lie anywhere."""
        length = self.link.chips if self.pilots is None else self.samples.shape[1]
        rows = [np.concatenate(list(self.samples.chunks(packet, length))) for packet in range(self.link.batch)]
        return as_double(np.stack(rows))


def save_capture(
    path: str | os.PathLike[str],
    received: Signal,
    link: Link,
    *,
    noise_variance: float | PerPacket | None = None,
    bits: PerBit | None = None,
    chip_ns: float = CHIP_NS,
    interleavers: Interleavers | None = None,
    pilots: Pilots | None = None,
    unknown: Collection[str] = (),
    samples_per_chip: int = 1,
) -> None:
    """Write a `.npz` or `.mat` capture, or a `.sigmf-meta` recording of one packet with a `.npz` link beside it.

    With `pilots`, each user's first symbols, the link's "taps" and "delays" may be left out as `unknown`.

    >>> import thiruwb_torch as uwb
    >>> generator = torch.Generator().manual_seed(0)
    >>> link = uwb.System(symbols=20).draw_link(uwb.Ieee3a(), 2, generator)
    >>> received = link.transmit(link.random_bits(generator)) + link.random_noise(0.1, generator)
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     uwb.save_capture(f"{folder}/a.npz", received, link, noise_variance=0.1)
    ...     capture = uwb.load_capture(f"{folder}/a.npz")
    ...     torch.equal(capture.link.hops, link.hops)
    True
    """
    file, suffix = Path(path), Path(path).suffix.lower()
    if suffix not in (".npz", ".mat", ".sigmf-meta") or (suffix == ".sigmf-meta" and link.batch > 1):
        raise InputError(f"path must end in .npz or .mat, or for one packet in .sigmf-meta, not {file.name!r}")
    require_tensor("received", received, {"batch": link.batch, "chips": None})
    tensors = {
        "received": received,
        "taps": link.taps,
        "hops": link.hops,
        "polarity": link.polarity,
        "delays": link.delays,
    }
    if noise_variance is not None:
        tensors["noise_variance"] = require_variance(link, noise_variance, torch.float64)
    if bits is not None:
        tensors["bits"] = require_bits(link, bits)
    if pilots is not None:
        tensors["pilots"] = _require_pilots(link, pilots)
    elif unknown or samples_per_chip != 1:
        raise InputError("pilots are needed in a capture with unknown parts or several samples a chip; pass them")
    for name in unknown:
        tensors[require_choice("unknown", name, _MAY_BE_UNKNOWN)] = None
    content: dict[str, Any] = {
        name: (tensor[0] if link.batch == 1 else tensor).numpy(force=True)
        for name, tensor in tensors.items()
        if tensor is not None
    }
    content.update(format_version=1, frames_per_symbol=link.frames_per_symbol, chips_per_frame=link.chips_per_frame)
    if pilots is not None:
        content.update(format_version=_VERSION, samples_per_chip=require_integer("samples_per_chip", samples_per_chip))
    if interleavers is not None:
        axes: dict[str, int | None] = {"users": link.users, "symbols": None}
        content["interleavers"] = require_tensor("interleavers", interleavers, axes).numpy(force=True)
    if suffix == ".sigmf-meta":
        write_sigmf(file, content.pop("received"), chip_ns / samples_per_chip)
    with atomic_write(file if suffix != ".sigmf-meta" else file.with_suffix(".npz")) as output:
        if suffix == ".mat":
            from scipy.io import savemat

            savemat(output, content)
        else:
            np.savez(output, **content)


def load_capture(
    path: str | os.PathLike[str], *, link: str | os.PathLike[str] | None = None, chip_ns: float = CHIP_NS
) -> Capture:
    """Open a capture. `link` names the file that describes a SigMF recording, if it is not the one beside it.

    >>> import thiruwb_torch as uwb
    >>> generator = torch.Generator().manual_seed(0)
    >>> link = uwb.System(symbols=20).draw_link(uwb.Ieee3a(), 2, generator)
    >>> received = link.transmit(link.random_bits(generator)) + link.random_noise(0.1, generator)
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     uwb.save_capture(f"{folder}/a.npz", received, link, noise_variance=0.1)
    ...     capture = uwb.load_capture(f"{folder}/a.npz")
    ...     capture.received().shape == received.shape
    True
    """
    file = Path(path).expanduser()
    is_sigmf = (base := sigmf_base(file)) is not None
    description = file
    if link is not None:
        description = Path(link).expanduser()
    elif is_sigmf:
        description = Path(f"{base}.mat" if Path(f"{base}.mat").exists() else f"{base}.npz")
        if file.exists() and not description.exists():
            raise InputError(f"link must name the .npz or .mat file that describes {file}, as there is none beside it")
    for given in {description} if is_sigmf else {file, description}:
        if given.suffix.lower() not in (".npz", ".mat"):
            raise InputError(f"{given} is not a capture; name a .npz, .mat or .sigmf-meta file")
    chip_ns = require_number("chip_ns", chip_ns, 1e-6, 1e12)
    samples = sigmf_samples(file) if is_sigmf else None
    variables = read_variables(description, skip=["received"])
    if samples is None and file.suffix.lower() == ".npz":
        samples = npz_samples(file)
    elif samples is None:
        received = (variables if description == file else read_variables(file)).get("received")
        if not isinstance(received, np.ndarray):
            raise InputError(f"{file} has no array `received`; add the chips, or name a SigMF recording as the capture")
        samples = array_samples(received, file)
    arrays = {name: value for name, value in variables.items() if isinstance(value, np.ndarray)}
    if samples.rate is not None:
        ratio = _samples_per_chip(1e9 / samples.rate, chip_ns, file, np.size(arrays.get("pilots", [])) > 0)
        if arrays.setdefault("samples_per_chip", np.array(ratio)).ravel().tolist() != [ratio]:
            raise InputError(
                f"{file} has {ratio} samples in a chip of {chip_ns:g} ns, but its link says otherwise; set chip_ns"
            )
    try:
        return _assemble(arrays, samples)
    except InputError as error:
        raise InputError(f"{description}: {error}") from None


def _samples_per_chip(period_ns: float, chip_ns: float, path: Path, has_pilots: bool) -> int:
    ratio = max(1, round(chip_ns / period_ns)) if has_pilots else 1
    if not math.isclose(period_ns * ratio, chip_ns, rel_tol=1e-3):
        raise InputError(
            f"{path} has a sample every {period_ns:.5g} ns, but a chip is {chip_ns:g} ns; resample it to one sample a "
            f"chip (with pilots, to any whole number), or set chip_ns={period_ns * ratio:.5g} if that is your chip"
        )
    return ratio


def _require_pilots(link: Link, pilots: Tensor) -> Tensor:
    require_signs(
        "pilots", require_tensor("pilots", pilots, {"batch": link.batch, "users": link.users, "pilots": None})
    )
    if pilots.shape[2] >= link.symbols:
        raise InputError(f"pilots has {pilots.shape[2]} of the link's {link.symbols} symbols; give only the known ones")
    return pilots


def as_double(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(complex if np.iscomplexobj(values) else float))


def _assemble(variables: dict[str, np.ndarray], samples: Samples) -> Capture:
    packets = samples.shape[0]
    given = {name for name, value in variables.items() if value.size}
    required = _REQUIRED if "pilots" in given else ("taps", *_REQUIRED)
    if missing := [name for name in required if name not in variables]:
        raise InputError(f"it lacks {', '.join(missing)}; a capture needs {', '.join(_REQUIRED)}, and taps or pilots")

    def scalar(name: str) -> int:
        value = variables[name]
        return require_integer(name, value.item() if value.size == 1 else f"an array of {value.size}")

    def per_user(name: str) -> Tensor:
        values = as_double(variables[name])
        # MATLAB drops a last axis of length 1.
        return (
            values[..., None]
            if packets > 1 and values.ndim == 2
            else values.reshape(-1, *torch.atleast_2d(values).shape[-2:])
        )

    def whole(name: str, values: Tensor) -> Tensor:
        if values.is_complex() or not bool((values.isfinite() & (values == values.round())).all()):
            raise InputError(f"{name} must be whole numbers of chips; round them")
        return values.long()

    if "format_version" in variables and scalar("format_version") > _VERSION:
        raise InputError(f"its format is newer than version {_VERSION}; upgrade thiruwb-torch")
    if empty := [name for name in required if name not in given]:
        raise InputError(f"{empty[0]} is empty; fill it in")
    taps = per_user("taps") if "taps" in given else torch.zeros_like(per_user("hops")[..., :1])
    taps = require_tensor(
        "taps" if "taps" in given else "hops", taps, {"packets": packets, "users": None, "taps": None}
    )
    delays = whole("delays", as_double(variables["delays"])) if "delays" in given else None
    if delays is not None and delays.numel() == taps.shape[0] * taps.shape[1] and (packets == 1 or delays.ndim == 1):
        delays = delays.reshape(taps.shape[:2])
    hops, timing = whole("hops", per_user("hops")), (scalar("frames_per_symbol"), scalar("chips_per_frame"))
    link = Link(taps, hops, per_user("polarity"), *timing, delays)
    pilots = _require_pilots(link, per_user("pilots")).real if "pilots" in given else None
    ratio = scalar("samples_per_chip") if "samples_per_chip" in given else 1
    if pilots is None and ratio > 1:
        raise InputError("samples_per_chip above 1 needs pilots; add them, or resample to one sample a chip")
    # A recording with pilots may stop after its last pulse.
    filled = link.chips if pilots is None else int(pulses_of(link, torch.float64).starts().max()) + 1
    if samples.shape[1] < filled * ratio:
        raise InputError(
            f"the link fills {filled:,} chips, but received has {samples.shape[1] // ratio:,}; pad it or shorten "
            "the link"
        )
    variance = as_double(variables["noise_variance"]).flatten() if "noise_variance" in given else None
    bits = require_bits(link, per_user("bits")) if "bits" in given else None
    variance = None if variance is None else require_variance(link, variance, torch.float64)
    interleavers = torch.atleast_2d(as_double(variables["interleavers"]).real) if "interleavers" in given else None
    if bits is not None and pilots is not None and not bool((bits[..., : pilots.shape[2]] == pilots).all()):
        raise InputError("bits do not start with the pilots; give all the symbols that were sent")
    return Capture(link, variance, bits, samples, interleavers, pilots, ratio)
