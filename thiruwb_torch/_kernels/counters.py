"""Counter-based random numbers: SplitMix64 (Steele, Lea and Flood, 2014).

Each packet has a 64-bit key, and its numbers are a pure function of that key. So they are the same on every device,
can be made for any subset of the packets, and compile into the graph that uses them. A lane is one use of a key.
"""

import enum
import math

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._kernels.compiling import materialise
from thiruwb_torch._support import devices

GENERATOR = "splitmix64"
# The published constants, as signed integers.
_STEP, _FIRST, _SECOND = (value - 2**64 for value in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
_ROUNDS = ((30, _FIRST), (27, _SECOND), (31, None))
_LANE_LENGTH = 2**48


class Lane(enum.IntEnum):
    NOISE = 0
    CODES = 1
    DELAYS = 2
    BITS = 3
    HOP_MIXTURE = 4
    HOP_CHANCE = 5
    HOP_LAG = 6
    HOP_SIGN = 7
    NOISE_MIXTURE = 8
    CHIP_NOISE = 9
    LONE_NOISE = 10
    PILOTS = 11
    ESTIMATE_MIXTURE = 12
    IDLE_NOISE = 13


def draw_keys(generator: torch.Generator, batch: int) -> Tensor:
    keys = torch.empty(batch, dtype=torch.int64, device=generator.device)
    return keys.random_(-(2**63), None, generator=generator)


def splitmix64(counter: Tensor) -> Tensor:
    """Return the generator's output after `counter` steps from a state of zero, in place."""
    return _output(counter.mul_(_STEP))


def _output(word: Tensor) -> Tensor:
    for shift, factor in _ROUNDS:
        # torch shifts the sign in, so the mask makes that a logical shift.
        word = word.bitwise_xor_((word >> shift).bitwise_and_(2 ** (64 - shift) - 1))
        word = word if factor is None else word.mul_(factor)
    return word


def _rows_of_outputs(starts: Tensor, count: int) -> Tensor:
    """Return `count` successive outputs from each start. With its unsigned integers, NumPy takes half the time."""
    if (array := devices.on_the_host(starts)) is None:
        # Read from memory: a product with a loop's index that overflows lets a C++ compiler change the loop's bounds.
        steps = materialise(materialise(torch.arange(count, device=starts.device)) * _STEP)
        return _output(starts[:, None] * _STEP + steps)
    word = (array[:, None] * _STEP + np.arange(count, dtype=np.int64) * _STEP).view(np.uint64)
    for shift, factor in _ROUNDS:
        word ^= word >> shift
        if factor is not None:
            word *= factor % 2**64
    return torch.from_numpy(word.view(np.int64))


def words(keys: Tensor, lane: Lane, *shape: int) -> Tensor:
    """32 random bits each, as int32 [keys, *shape]."""
    count = math.prod(shape)
    outputs = _rows_of_outputs(keys + int(lane) * _LANE_LENGTH, (count + 1) // 2)
    return outputs.view(torch.int32)[:, :count].unflatten(1, shape)


def integers(keys: Tensor, lane: Lane, count: int, *shape: int) -> Tensor:
    """Uniform on 0 … count − 1, evenly to count / 2³²."""
    if count == 1:
        return keys.new_zeros(len(keys), *shape, dtype=torch.int32)
    word = words(keys, lane, *shape)
    if count >= 2**15:
        return word.long().add_(2**31).mul_(count).bitwise_right_shift_(32).int()
    # The same product by halves, which stays in the faster 32 bits.
    low = (word & 0xFFFF).mul_(count).bitwise_right_shift_(16)
    return low.add_(word.bitwise_right_shift_(16).add_(2**15), alpha=count).bitwise_right_shift_(16)


def signs(keys: Tensor, lane: Lane, *shape: int) -> Tensor:
    return (words(keys, lane, *shape) >> 31).bitwise_or_(1).float()


def uniform(keys: Tensor, lane: Lane, *shape: int) -> Tensor:
    """On [0, 1)."""
    return (words(keys, lane, *shape) & (2**24 - 1)).float().mul_(2**-24)


def normal(keys: Tensor, *shape: int, dtype: torch.dtype = torch.float32, lane: Lane = Lane.NOISE) -> Tensor:
    """Unit variance in each real dimension, out to 7.4 σ. torch.randn stops at 5.77 σ in single precision."""
    if dtype.is_complex:
        # The compiler cannot trace `dtype.to_real()`.
        real = torch.float64 if dtype == torch.complex128 else torch.float32
        parts = normal(keys, *shape, 2, dtype=real, lane=lane)
        return torch.view_as_complex(parts.contiguous())
    count = math.prod(shape)
    radial, angular = words(keys, lane, 2, (count + 1) // 2).unbind(1)
    return torch.cat(box_muller(radial, angular, dtype), 1)[:, :count].unflatten(1, shape)


def box_muller(radial: Tensor, angular: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Two normal numbers from two words. The angle gives 8 bits to the radius, whose uniform then reaches 2⁻⁴⁰."""
    fraction = (angular & 255).to(dtype).add_(0.5)
    radius = radial.to(dtype).add_(fraction, alpha=2**-8).abs_().mul_(2**-31).log_().mul_(-2).sqrt_()
    angle = (angular >> 8).to(dtype).mul_(math.pi * 2**-23)
    return angle.cos().mul_(radius), angle.sin().mul_(radius)
