"""A code as the users share it, each behind its own interleaver."""

import torch
from torch import Tensor, nn

from thiruwb_torch._kernels import counters
from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch._support.tensor_checks import require_signs, require_tensor
from thiruwb_torch.coding.base import Decoded, Fec
from thiruwb_torch.shapes import Interleavers, PerBit, PerMessageBit

EVERYONE = slice(None)


class SymbolCode(nn.Module):
    """What stands between all users' messages and their symbols: a channel code, or the labels of a modulation.

    A turbo loop calls it with what the detector says of the symbols. `InterleavedCode` is one, and a `Modulation`
    returns another.

    Attributes:
        has_check: Whether it can tell that a frame is right, and defines `checked`.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> uwb.Ppm(4).code(2, None).encode(torch.tensor([[[1.0, -1.0, -1.0, -1.0]]]))
        tensor([[[1., 3.]]])
    """

    has_check = False

    def encode(self, message: Tensor) -> Tensor:
        """Return the symbols [batch, users, symbols] that carry messages [batch, users, message bits] of ±1."""
        raise NotImplementedError

    def forward(self, llr: Tensor, users: slice = EVERYONE) -> Decoded:
        """Decode a detector's LLRs [batch, users, values * symbols], which may be those of some `users` only."""
        raise NotImplementedError

    def checked(self, llr: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the message's LLRs, the symbols that its decisions would send, and whether each frame passes."""
        raise NotImplementedError


class InterleavedCode(SymbolCode):
    """A channel code as the users share it: each sends one codeword, behind an interleaver of its own.

    Args:
        fec: The code.
        users: The number of users.
        interleavers: [users, symbols], where a user's symbol j is code bit `interleavers[user, j]`. The default ones
            are random, and depend only on the user's number and the length.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> code = InterleavedCode(uwb.Convolutional(20), users=3)
        >>> message = torch.randn(2, 3, 8, generator=torch.Generator().manual_seed(0)).sign()
        >>> symbols = code.encode(message)
        >>> symbols.shape, torch.equal(code(5 * symbols).message.sign(), message)
        (torch.Size([2, 3, 20]), True)
    """

    interleavers: Tensor
    _inverse: Tensor

    def __init__(self, fec: Fec, users: int, interleavers: Interleavers | None = None) -> None:
        super().__init__()
        self.fec, users = require_fec(fec), require_integer("users", users)
        if interleavers is None:
            counter = (torch.arange(users, device="cpu")[:, None] << 32) + torch.arange(fec.length, device="cpu") + 1
            interleavers = counters.splitmix64(counter).argsort(stable=True)
        require_tensor("interleavers", interleavers, {"users": users, "symbols": fec.length})
        places, inverse = interleavers.sort()
        if not bool((places == torch.arange(fec.length, device=places.device)).all()):
            raise InputError(f"interleavers must hold each of 0 … {fec.length - 1} once in every row; count from 0")
        self.register_buffer("interleavers", interleavers.long(), persistent=False)
        self.register_buffer("_inverse", inverse, persistent=False)

    def encode(self, message: PerMessageBit) -> PerBit:
        """The symbols that the users send."""
        axes = {"batch": None, "users": len(self.interleavers), "message bits": self.fec.message_bits}
        require_signs("message", require_tensor("message", message, axes))
        words = self._checked("encode", self.fec.encode(message), message, self.fec.length)
        require_signs(f"what {type(self.fec).__name__}.encode returns", words)
        return words.gather(2, self.interleavers.expand_as(words)).to(message.dtype)

    def forward(self, llr: PerBit, users: slice = EVERYONE) -> Decoded:
        """Decode the symbols' LLRs, which may be those of some `users` only."""
        inverse = self._inverse[users]
        require_tensor("llr", llr, {"batch": None, "users": len(inverse), "symbols": self.fec.length})
        message, extrinsic = self.fec(llr.gather(2, inverse.expand_as(llr)))
        self._checked("forward", message, llr, self.fec.message_bits)
        self._checked("forward", extrinsic, llr, self.fec.length)
        return Decoded(message, extrinsic.gather(2, self.interleavers[users].expand_as(llr)))

    def _checked(self, method: str, result: Tensor, given: Tensor, size: int) -> Tensor:
        axes: dict[str, int | None] = {"batch": len(given), "users": given.shape[1], "bits": size}
        return require_tensor(f"what {type(self.fec).__name__}.{method} returns", result, axes)


def require_fec(fec: Fec) -> Fec:
    if not isinstance(fec, Fec):
        raise InputError(f"fec must be an instance of a subclass of thiruwb_torch.Fec, not {fec!r}")
    length = require_integer("fec.length", getattr(fec, "length", None))
    require_integer("fec.message_bits", getattr(fec, "message_bits", None), maximum=length)
    return fec
