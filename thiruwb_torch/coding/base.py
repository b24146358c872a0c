"""What a channel code is. Bits are ±1, and +1 stands for binary 0, so that a product is a sum modulo 2."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.description.objects import plain_settings
from thiruwb_torch._support.description.parts import Part
from thiruwb_torch._support.devices import at_least_single, by_device
from thiruwb_torch.shapes import Messages, Words

# Stands in for an infinite LLR. Sums of many stay far below the metric of an impossible path.
CERTAIN = 1e15


class Decoded(NamedTuple):
    """What a decoder returns.

    Attributes:
        message: The LLRs of the message bits, [..., message bits].
        extrinsic: For each code bit, the LLR that the other code bits give it, [..., length].

    Examples:
        >>> import thiruwb_torch as uwb
        >>> uwb.Convolutional(2, polynomials=[1, 1])(torch.tensor([1.0, 2.0]))
        Decoded(message=tensor([3.]), extrinsic=tensor([2., 1.]))
    """

    message: Messages
    extrinsic: Words


class Fec(Part, nn.Module):
    """The base of channel codes. A subclass sets both attributes, and defines `encode` and the decoder `forward`.

    Bits are ±1, with +1 for binary 0. They lie along the last axis, after any others.

    Attributes:
        length: The code bits in a word.
        message_bits: The message bits in a word.

    Examples:
        >>> class Twice(Fec):
        ...     def __init__(self, length):
        ...         super().__init__()
        ...         self.length, self.message_bits = length, length // 2
        ...     def encode(self, message):
        ...         return torch.cat([message, message], -1)
        ...     def forward(self, llr):
        ...         first, second = llr.chunk(2, -1)
        ...         return Decoded(first + second, torch.cat([second, first], -1))
        >>> Twice(4)(torch.tensor([1.0, -2.0, 3.0, 1.0])).message
        tensor([ 4., -1.])
    """

    length: int
    message_bits: int

    def encode(self, message: Messages) -> Words:
        """The codewords of messages."""
        raise NotImplementedError(f"{type(self).__name__} must define encode(message)")

    def forward(self, llr: Words) -> Decoded:
        """Decode the LLRs of code bits."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(llr)")

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in plain_settings(self).items())


def misfit(length: int, reason: str, fitting: int) -> InputError:
    return InputError(
        f"a packet of {length} symbols does not fit this code, {reason}; set system.symbols={fitting}, plus any pilots"
    )


def as_columns(name: str, values: Tensor, size: int) -> Tensor:
    """[…, size] as [size, words], so that every step of a decoder runs along contiguous words."""
    if not isinstance(values, Tensor) or values.shape[-1:] != (size,):
        found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise InputError(f"{name} must be a tensor [..., {size}], not {found}")
    columns = values.reshape(-1, size).T
    return at_least_single(columns) if columns.is_floating_point() else columns.float()


def as_words(columns: Tensor, like: Tensor) -> Tensor:
    return columns.T.reshape(*like.shape[:-1], len(columns))


def decode_in_chunks(decode: Callable[[Tensor], Decoded], llr: Tensor, length: int, words_on_cpu: int) -> Decoded:
    """`decode` takes and gives columns, and gets only so many that they stay near the cache."""
    columns = as_columns("llr", llr, length)
    chunks = columns.split(max(1, words_on_cpu * by_device(llr.device, 1, 16)), 1)
    parts = [decode(chunk.contiguous().clamp(-CERTAIN, CERTAIN)) for chunk in chunks]
    return Decoded(*(as_words(torch.cat(values, 1), llr) for values in zip(*parts, strict=True)))
