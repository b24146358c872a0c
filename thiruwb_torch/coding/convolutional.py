"""Convolutional codes of rate 1/n, and their BCJR decoder.

A branch of the trellis is a content of the shift register, with the newest bit highest. A recursive code has the same
trellis as the feed-forward one: only the message bit on each branch differs.
"""

import re
from collections.abc import Sequence

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_flag, require_integer
from thiruwb_torch.coding.base import CERTAIN, Decoded, Fec, as_columns, as_words, decode_in_chunks, misfit
from thiruwb_torch.shapes import Messages, Words

_MOST_MEMORY, _MOST_OUTPUTS = 10, 8
_IMPOSSIBLE = -1e25
_BRANCHES_AT_ONCE = 2**23


class Convolutional(Fec):
    """A convolutional code of rate 1/n, with its BCJR decoder. Bits and LLRs lie along the last axis.

    With forward and backward metrics α and β, and branch metrics γ:

        LLR = log Σ exp(α + γ + β) over the branches with +1, less the same over those with −1

    Args:
        length: The code bits in a word.
        polynomials: The n generators, written in octal digits as in `[133, 171]`. The highest bit is D⁰.
        recursive: Take the first polynomial as the feedback, and send the message bit as the first output.
        terminated: Add the tail that ends in state 0.
        max_log: Take the largest term of each sum, which gives the decisions of the Viterbi algorithm.

    Examples:
        >>> code = Convolutional(10, polynomials=[5, 7])
        >>> word = code.encode(torch.tensor([-1.0, 1.0, 1.0]))
        >>> (word < 0).int().tolist(), code(4 * word).message.sign().tolist()
        ([1, 1, 0, 1, 1, 1, 0, 0, 0, 0], [-1.0, 1.0, 1.0])
    """

    _derived = ("_taps", "_memory")
    _signs: Tensor  # [classes, outputs + 1]: a class of branches has the same code bits and message bit
    _class: Tensor  # of each branch
    _by_class: Tensor  # the branches in the order of their classes

    def __init__(
        self,
        length: int,
        polynomials: Sequence[int | str] = (5, 7),
        *,
        recursive: bool = False,
        terminated: bool = True,
        max_log: bool = False,
    ) -> None:
        super().__init__()
        self._taps = _from_octal(polynomials)
        self.polynomials = tuple(f"{taps:o}" for taps in self._taps)
        self.recursive, self.terminated = require_flag("recursive", recursive), require_flag("terminated", terminated)
        self.max_log, self.length = require_flag("max_log", max_log), require_integer("length", length)
        self._memory, outputs = max(self._taps).bit_length() - 1, len(self._taps)
        if recursive and not self._taps[0] >> self._memory:
            raise InputError("polynomials must start with the feedback, which needs a D⁰ term and so the most bits")
        tail = self._memory * terminated
        self.message_bits = self.length // outputs - tail
        if self.length % outputs or self.message_bits < 1:
            reason = f"which sends {outputs} for each message bit and {outputs * tail} for its tail"
            raise misfit(self.length, reason, outputs * max(self.length // outputs, tail + 1))
        masks = [*self._taps, self._taps[0] if recursive else 1 << self._memory]
        signs = [tuple((-1) ** (branch & mask).bit_count() for mask in masks) for branch in range(2 << self._memory)]
        number = {row: at for at, row in enumerate(sorted(set(signs)))}
        classes = torch.tensor([number[row] for row in signs], device="cpu")
        tables = {"_signs": torch.tensor(list(number), device="cpu"), "_class": classes}
        for name, table in (tables | {"_by_class": classes.argsort(stable=True)}).items():
            self.register_buffer(name, table, persistent=False)

    def encode(self, message: Messages) -> Words:
        """The n code bits of each step follow one another."""
        bits, memory = as_columns("message", message, self.message_bits), self._memory
        steps, start = self.length // len(self._taps), bits.new_ones(memory, bits.shape[1])
        if self.recursive:
            register = list(start)
            for bit in bits.contiguous():
                for delay in self._delays(self._taps[0])[1:]:
                    bit = bit * register[-delay]
                register.append(bit)
            bits = torch.stack(register[memory:])
        padded = torch.cat([start, bits, start])
        outputs = [
            torch.stack([padded[memory - delay :][:steps] for delay in self._delays(taps)]).prod(0)
            for taps in self._taps
        ]
        return as_words(torch.stack(outputs, 1).flatten(0, 1), message)

    def forward(self, llr: Words) -> Decoded:
        branches = len(self._class) * self.length // len(self._taps)
        return decode_in_chunks(self._decode, llr, self.length, max(16, _BRANCHES_AT_ONCE // branches))

    def decode_steps(self, metrics: Tensor) -> Decoded:
        """Decode log-likelihoods […, values * steps], where a value is a step's code bits as a binary number.

        The extrinsic ones are laid out in the same way. All values must be equally common in the trellis.
        """
        outputs = len(self._taps)
        size = self.length // outputs << outputs
        return decode_in_chunks(self._decode_steps, metrics, size, max(16, _BRANCHES_AT_ONCE // size))

    def _decode_steps(self, metrics: Tensor) -> Decoded:
        outputs = len(self._taps)
        value = ((1 - self._signs[:, :-1]) // 2 << torch.arange(outputs - 1, -1, -1, device=metrics.device)).sum(1)
        by_value = metrics.unflatten(0, (1 << outputs, -1)).transpose(0, 1)
        metric = (by_value - by_value.detach().amax(1, keepdim=True)).index_select(1, value)
        paths = self._paths(metric)
        extrinsic = self._total(paths.index_select(1, value.argsort(stable=True)).unflatten(1, (1 << outputs, -1)))
        extrinsic = (extrinsic - extrinsic.detach().amax(1, keepdim=True)).clamp(min=-CERTAIN)
        return Decoded(self._llr(paths + metric, outputs)[: self.message_bits], extrinsic.transpose(0, 1).flatten(0, 1))

    def _paths(self, metric: Tensor) -> Tensor:
        """For each class of branches, what the other steps say of it."""
        alpha, beta = self._recursions(metric)
        paths = alpha.index_select(1, self._by_class % (1 << self._memory)) + beta.index_select(1, self._by_class >> 1)
        return self._total(paths.unflatten(1, (len(self._signs), -1)))

    def _delays(self, taps: int) -> list[int]:
        return [delay for delay in range(self._memory + 1) if taps >> (self._memory - delay) & 1]

    def _decode(self, llr: Tensor) -> Decoded:
        outputs = len(self._taps)
        # A bit that agrees with its LLR costs nothing, so a certain one does not round the others away.
        by_output = llr.unflatten(0, (-1, outputs, 1)).unbind(1)
        costs = [_cost(values, signs[:, None]) for values, signs in zip(by_output, self._signs.T, strict=False)]
        metric = _added(costs)
        paths = self._paths(metric)
        extrinsic = [self._llr(_added([paths, *costs[:at], *costs[at + 1 :]]), at) for at in range(outputs)]
        return Decoded(self._llr(paths + metric, outputs)[: self.message_bits], torch.stack(extrinsic, 1).flatten(0, 1))

    def _recursions(self, metric: Tensor) -> tuple[Tensor, Tensor]:
        """α before each step and β after it, as [steps, states, words]. Both advance in one loop."""
        states, (_, classes, words) = 1 << self._memory, metric.shape
        state, either = torch.arange(states, device=metric.device), torch.arange(2, device=metric.device)[:, None]
        entering, leaving = 2 * state + either, state + states * either
        sources = torch.cat([entering % states, states + (leaving >> 1)], 1).flatten()
        labels = torch.cat([self._class[entering], classes + self._class[leaving]], 1).flatten()
        start = (state > 0).to(metric.dtype) * _IMPOSSIBLE
        found = [torch.cat([start, start * self.terminated])[:, None].expand(-1, words)]
        combine = torch.maximum if self.max_log else torch.logaddexp
        for step in torch.cat([metric, metric.flip(0)], 1)[:-1]:
            one, other = found[-1].index_select(0, sources).add_(step.index_select(0, labels)).view(2, 2, states, words)
            both = combine(one, other)
            found.append((both - both.detach().amax(1, keepdim=True)).view(-1, words))
        alpha, beta = torch.stack(found).split(states, 1)
        return alpha, beta.flip(0)

    def _llr(self, by_class: Tensor, column: int) -> Tensor:
        order = self._signs[:, column].argsort(stable=True)
        minus, plus = self._total(by_class.index_select(1, order).unflatten(1, (2, -1))).unbind(1)
        return plus - minus

    def _total(self, metrics: Tensor) -> Tensor:
        """Over axis 2."""
        if self.max_log or metrics.shape[2] == 1:
            return metrics.amax(2)
        peak = metrics.detach().amax(2, keepdim=True)
        # The clamp keeps exp off its slow path for results that underflow.
        return (metrics - peak).clamp_(min=-60).exp_().sum(2).log() + peak[:, :, 0]


def _cost(llr: Tensor, signs: Tensor) -> Tensor:
    """min(0, llr·sign), with the gradient that the difference of the two signs must have at 0."""
    return (llr * signs - llr.detach().abs()) / 2


def _added(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])


def _from_octal(polynomials: Sequence[int | str]) -> list[int]:
    texts = [str(one) for one in polynomials] if isinstance(polynomials, list | tuple) else []
    if not 1 <= len(texts) <= _MOST_OUTPUTS or not all(re.fullmatch("0*[1-7][0-7]*", text) for text in texts):
        raise InputError(
            f"polynomials must list 1 to {_MOST_OUTPUTS} octal numbers above 0, as in [133,171], not {polynomials!r}"
        )
    taps = [int(text, 8) for text in texts]
    if max(taps).bit_length() > _MOST_MEMORY + 1:
        raise InputError(f"polynomials may have up to {_MOST_MEMORY + 1} bits; write them in octal, not in binary")
    return taps
