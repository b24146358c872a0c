"""The capture format: named arrays in a `.npz` or `.mat` file, with the chips there or in a recording."""

import math
import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from thiruwb_torch._kernels.arithmetic import widest
from thiruwb_torch._support.checks import InputError, require_choice, require_integer, require_number
from thiruwb_torch._support.devices import at_least_single
from thiruwb_torch._support.files.arrays import read_variables
from thiruwb_torch._support.files.storage import atomic_write, reading, require_file
from thiruwb_torch._support.tensor_checks import require_tensor
from thiruwb_torch.channels.layout import CHIP_RATE
from thiruwb_torch.channels.rays import CHIP_NS
from thiruwb_torch.link.link import Link, require_bits, require_pilots, require_variance
from thiruwb_torch.recordings.captures.samples import Samples, array_samples, npz_samples
from thiruwb_torch.recordings.captures.variables import VERSION, as_double, assemble
from thiruwb_torch.recordings.formats.datatypes import Datatype, require_datatype
from thiruwb_torch.recordings.formats.levels import levelled
from thiruwb_torch.recordings.formats.opening import mat_samples, open_samples
from thiruwb_torch.recordings.formats.sigmf import samples_in_a_chip, sigmf_base, write_sigmf
from thiruwb_torch.recordings.formats.stored import mat_arrays
from thiruwb_torch.shapes import Interleavers, PerBit, PerPacket, Pilots, Signal

_MAY_BE_UNKNOWN = ("taps", "delays")
_WITH_VARIABLES = (".mat", ".npz")


@dataclass(frozen=True)
class Capture:
    """A recording with its link, in double precision, from `load_capture`. Its chips stay on disk until they are read.

    Attributes:
        link: The codes and the taps. With `pilots` the taps may be unknown, and are then zeros.
        noise_variance: σ² for each packet, [batch], if the file has it.
        bits: The bits that were sent, [batch, users, symbols], if the file has them.
        samples: The way to the samples on disk. `received()` reads them all.
        interleavers: Those of a coded capture, [users, symbols], if they are not the toolkit's own.
        pilots: Each user's first symbols, [batch, users, pilots], if they are known.
        samples_per_chip: How many samples a chip has.

    Examples:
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
    noise_variance: PerPacket | None
    bits: PerBit | None
    samples: Samples
    interleavers: Interleavers | None = None
    pilots: Pilots | None = None
    samples_per_chip: int = 1

    def __post_init__(self) -> None:
        _require_chip_rate(self.link)

    @property
    def data_symbols(self) -> int:
        """The number of each user's symbols that are not pilots."""
        return self.link.symbols - (0 if self.pilots is None else self.pilots.shape[2])

    def received(self) -> Signal:
        """Return the chips [packets, chips] that the link fills, or all samples if pilots must first locate it."""
        length = self.link.chips if self.pilots is None else self.samples.shape[1]
        rows = [np.concatenate(list(self.samples.chunks(packet, length))) for packet in range(self.link.batch)]
        return as_double(np.stack(rows))


def _require_chip_rate(link: Link) -> None:
    if link.sampling != CHIP_RATE:
        raise InputError(
            f"link has {link.sampling}, but a capture holds one antenna and chip-spaced taps; give the samples to a "
            "Rake with this link, and its observation to a detector or to FixedData"
        )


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
    """Write received chips with their link, for `load_capture` and `thiruwb-detect`.

    Args:
        path: A `.npz` or `.mat` file; or for one packet a `.sigmf-meta`, which gets a `.npz` link beside it.
        received: The chips, [batch, chips].
        link: Their link, with the default `sampling`.
        noise_variance: σ², as one number or one for each packet.
        bits: The bits that were sent, [batch, users, symbols].
        chip_ns: The duration of a chip, from which a SigMF recording gets its rate.
        interleavers: Those of a coded capture, [users, symbols], if they are not the toolkit's own.
        pilots: Each user's first symbols, [batch, users, pilots].
        unknown: With pilots, which of the link's "taps" and "delays" to leave out.
        samples_per_chip: With pilots, how many samples a chip has.

    Examples:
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
    _require_chip_rate(link)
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
        tensors["noise_variance"] = require_variance(link, noise_variance, widest(torch.float32, link.device))
    if bits is not None:
        tensors["bits"] = require_bits(link, bits)
    if pilots is not None:
        tensors["pilots"] = require_pilots(link, pilots)
    elif unknown or samples_per_chip != 1:
        raise InputError("pilots are needed in a capture with unknown parts or several samples a chip; pass them")
    for name in unknown:
        tensors[require_choice("unknown", name, _MAY_BE_UNKNOWN)] = None
    content: dict[str, Any] = {
        name: at_least_single(tensor[0] if link.batch == 1 else tensor).numpy(force=True)
        for name, tensor in tensors.items()
        if tensor is not None
    }
    content.update(format_version=1, frames_per_symbol=link.frames_per_symbol, chips_per_frame=link.chips_per_frame)
    if pilots is not None:
        content.update(format_version=VERSION, samples_per_chip=require_integer("samples_per_chip", samples_per_chip))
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
    path: str | os.PathLike[str],
    *,
    link: str | os.PathLike[str] | None = None,
    chip_ns: float = CHIP_NS,
    datatype: str | None = None,
    variable: str | Sequence[str] | None = None,
) -> Capture:
    """Open a recording with its link.

    Args:
        path: A `.npz` or `.mat` capture, or a recording: SigMF, `.npy`, `.mat`, `.wav`, or raw samples such as `.sc16`.
        link: The file that describes a recording, if it is not the `.mat` or `.npz` of the same name.
        chip_ns: The duration of a chip, against which a stated sample rate is checked.
        datatype: That of raw samples, such as "sc16" or "cf64". None goes by the extension or the file's header.
        variable: The array of a `.mat` file that holds the samples, or [I, Q]. None takes `received` or the longest.

    Examples:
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
    file, chip_ns = Path(path).expanduser(), require_number("chip_ns", chip_ns, 1e-6, 1e12)
    samples = _samples(file, datatype, variable)
    description = _description(file) if link is None else Path(link).expanduser()
    if description.suffix.lower() not in _WITH_VARIABLES:
        raise InputError(f"{description} is not a capture; name a .npz or .mat file")
    variables = read_variables(
        description, skip=["received", *([variable] if isinstance(variable, str) else variable or ())]
    )
    arrays = {name: value for name, value in variables.items() if isinstance(value, np.ndarray)}
    has_pilots = np.size(variables.get("pilots", [])) > 0
    if samples.rate is not None and not has_pilots:
        samples_in_a_chip(samples.rate, chip_ns, file, False)
    elif samples.rate is not None:
        ratio = samples_in_a_chip(samples.rate, chip_ns, file, True)
        if arrays.setdefault("samples_per_chip", np.array(ratio)).ravel().tolist() != [ratio]:
            raise InputError(
                f"{file} has {ratio} samples in a chip of {chip_ns:g} ns, but its link says otherwise; set chip_ns"
            )
    try:
        return Capture(**assemble(arrays, samples))
    except InputError as error:
        raise InputError(f"{description}: {error}") from None


def _samples(file: Path, datatype: str | None, variable: str | Sequence[str] | None) -> Samples:
    require_file(file, math.inf)
    told = None if datatype is None else require_datatype(datatype)
    if file.suffix.lower() == ".npz":
        if variable is not None or (told is not None and told.part.kind != "u"):
            raise InputError(f"{file} holds its chips in `received`; remove datatype and variable")
        samples = npz_samples(file)
        return _levelled_packets(samples, samples.read(0, 0, 0).dtype, told, file)
    if file.suffix.lower() == ".mat" and variable is None:
        with reading(file, "a .mat file"):
            arrays = mat_arrays(file)
        if "received" in arrays and sum(length > 1 for length in arrays["received"].shape) > 1:
            # MATLAB stores several packets chip by chip, so they cannot be read one at a time.
            samples = array_samples(np.asarray(read_variables(file)["received"]), file)
            return _levelled_packets(samples, arrays["received"].part, told, file)
        if "received" not in arrays and "hops" in arrays:
            raise InputError(f"{file} has no array `received`; add the chips, set variable, or name a recording")
        with reading(file, "a recording"):
            samples = mat_samples(arrays, None, file, told)
        # A whole capture is at its link's rate, whatever other variables it holds.
        return replace(samples, rate=None) if "hops" in arrays else samples
    return open_samples(file, datatype, variable)


def _levelled_packets(samples: Samples, part: np.dtype, told: Datatype | None, file: Path) -> Samples:
    is_real = not np.iscomplexobj(samples.read(0, 0, 0))
    if told is not None and told.part.kind == "u" and told.is_complex and is_real:
        raise InputError(
            f"{file}: `received` holds a row of real chips for each packet, not I and Q; save them as complex "
            f"numbers, or set datatype=r{told.name[1:]}"
        )
    return levelled(samples, part, told, file)


def _description(file: Path) -> Path:
    if file.suffix.lower() in _WITH_VARIABLES:
        return file
    base = sigmf_base(file) or file.with_suffix("")
    beside = [Path(f"{base}{suffix}") for suffix in _WITH_VARIABLES if Path(f"{base}{suffix}").exists()]
    if not beside:
        raise InputError(f"link must name the .npz or .mat file that describes {file}, as there is none beside it")
    return beside[0]
