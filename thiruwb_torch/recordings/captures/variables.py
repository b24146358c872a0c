"""From the named arrays of a capture to its link and what else it states, checked against each other."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch._support.tensor_checks import require_tensor
from thiruwb_torch.link.link import Link, pulses_of, require_bits, require_pilots, require_variance
from thiruwb_torch.recordings.captures.samples import ONE_CHANNEL, Samples

VERSION = 2
_REQUIRED = ("hops", "polarity", "frames_per_symbol", "chips_per_frame")


def as_double(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(complex if np.iscomplexobj(values) else float))


def assemble(variables: dict[str, np.ndarray], samples: Samples) -> dict[str, Any]:
    """The fields of a `Capture`."""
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

    if "format_version" in variables and scalar("format_version") > VERSION:
        raise InputError(f"its format is newer than version {VERSION}; upgrade thiruwb-torch")
    if empty := [name for name in required if name not in given]:
        raise InputError(f"{empty[0]} is empty; fill it in")
    if packets > 1 and len(per_user("hops")) != packets:
        raise InputError(f"received has {packets} rows, but hops do not describe {packets} packets; {ONE_CHANNEL}")
    taps = per_user("taps") if "taps" in given else torch.zeros_like(per_user("hops")[..., :1])
    taps = require_tensor(
        "taps" if "taps" in given else "hops", taps, {"packets": packets, "users": None, "taps": None}
    )
    delays = whole("delays", as_double(variables["delays"])) if "delays" in given else None
    if delays is not None and delays.numel() == taps.shape[0] * taps.shape[1] and (packets == 1 or delays.ndim == 1):
        delays = delays.reshape(taps.shape[:2])
    hops, timing = whole("hops", per_user("hops")), (scalar("frames_per_symbol"), scalar("chips_per_frame"))
    link = Link(taps, hops, per_user("polarity"), *timing, delays)
    pilots = require_pilots(link, per_user("pilots")).real if "pilots" in given else None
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
    known = {"noise_variance": variance, "bits": bits, "interleavers": interleavers, "pilots": pilots}
    return {"link": link, "samples": samples, "samples_per_chip": ratio, **known}
