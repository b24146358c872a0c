"""A plain linear model, received = matrix·bits + noise, and its two linear views."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import matmul, widest
from thiruwb_torch._support.checks import InputError, require_number
from thiruwb_torch._support.tensor_checks import (
    from_numpy,
    require_finite,
    require_tensor,
)
from thiruwb_torch._support.trees import Tree
from thiruwb_torch.frontend.band import Band
from thiruwb_torch.frontend.graph import BitGraph
from thiruwb_torch.frontend.joint.model import JointModel
from thiruwb_torch.frontend.joint.solver import MatrixSolver
from thiruwb_torch.frontend.linear import is_neutral


class NoPulsesError(InputError, AttributeError):
    """A refusal that `hasattr` takes for a missing attribute."""


class NeedsPulses:
    """An attribute that an observation from a matrix lacks. Reading it is refused."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, observation: object, owner: type) -> Any:
        if observation is None:
            return self
        remedy = (
            "use a detector on bit_graph() or joint_model(), such as Amp, "
            "ExpectationPropagation or Lmmse"
        )
        if self._name == "noise_variance":
            remedy = f"read σ² from observation.chip_noise_variance, or {remedy}"
        raise NoPulsesError(
            f"this detector needs pulses: it reads observation.{self._name}, which an "
            f"observation from a matrix lacks; {remedy}"
        )


@dataclass(frozen=True, eq=False)
class SharedBand(Band):
    """A band of one slot, [batch, 1, users, users], which all symbols share."""

    def times(self, entries: Tensor, values: Tensor) -> Tensor:
        return matmul(entries[:, 0], values.to(entries.dtype))

    def of_each_slot(self, symbols: int) -> Tensor:
        return self.entries.expand(-1, symbols, -1, -1)


@dataclass(frozen=True, eq=False)
class MatrixChannel(Tree):
    """What was received through a matrix, with that matrix.

    A complex sample is kept as two real ones: all real parts, and then all imaginary.
    """

    received: Tensor  # [batch, real samples, symbols]
    matrix: Tensor  # [batch, real samples, users]
    is_complex: bool

    def bit_graph(self, interference: Tensor | float) -> BitGraph:
        """Return the graph of bits, with any factor on the interference."""
        band, matched = self._normal_equations(self.matrix.dtype, interference)
        return BitGraph(matched, band)

    def joint_model(self, interference: Tensor | float) -> JointModel:
        """Return the joint model, with any factor on the interference."""
        # Under overload G is singular, and single precision would make it indefinite.
        precision = widest(self.matrix.dtype, self.matrix.device)
        band, matched = self._normal_equations(precision, interference)
        one_sample_a_bit = matched.transpose(0, 1)[:, None]
        return JointModel(MatrixSolver(band.entries[:, 0]), one_sample_a_bit)

    def as_given(self) -> Tensor:
        """Return a copy of what was received, complex if it was given so."""
        if self.is_complex:
            return torch.complex(*self.received.chunk(2, dim=1))
        return self.received.clone()

    def with_received(self, received: Tensor) -> Self:
        """Return the same matrix with other received samples, of the same shape."""
        batch, real_samples, symbols = self.received.shape
        samples = real_samples // 2 if self.is_complex else real_samples
        axes = {"batch": batch, "samples": samples, "symbols": symbols}
        received = from_numpy(received, self.matrix.dtype, self.matrix.device)
        require_tensor("received", received, axes, self.matrix.device)
        if received.is_complex() != self.is_complex:
            kind = "complex" if self.is_complex else "real"
            raise InputError(f"received must be {kind}, as observation.received() is")
        real = _as_real_samples(received).to(self.matrix.dtype, copy=True)
        return replace(self, received=real)

    def without(self, soft_bits: Tensor) -> Self:
        """Return what remains when these bits [batch, users, symbols] are cancelled."""
        signal = matmul(self.matrix, soft_bits.to(self.matrix.dtype))
        return replace(self, received=self.received - signal)

    def _normal_equations(
        self, precision: torch.dtype, interference: Tensor | float
    ) -> tuple[Band, Tensor]:
        """Return G = HᵀH and z = Hᵀy, in this precision."""
        matrix = self.matrix.to(precision)
        received = self.received.to(precision)
        band = SharedBand(matmul(matrix.mT, matrix)[:, None], slots=None)
        if not is_neutral(interference):
            band = band.with_interference(interference)
        return band, matmul(matrix.mT, received)


def checked_matrix(
    received: Any, matrix: Any, noise_variance: Any
) -> tuple[MatrixChannel, Tensor]:
    """Check the arguments of `Observation.from_matrix`, and return copies of them."""
    received = from_numpy(received)
    matrix = from_numpy(matrix)
    require_tensor("received", received, dict.fromkeys(("batch", "samples", "symbols")))
    batch, samples, _ = received.shape
    if isinstance(matrix, Tensor) and _is_one_matrix(matrix):
        matrix = matrix.expand(batch, -1, -1)
    axes = {"batch": batch, "samples": samples, "users": None}
    require_tensor("matrix", matrix, axes)
    if matrix.device != received.device:
        raise InputError(
            f"matrix is on {matrix.device} but received is on {received.device}; "
            "move both to one device"
        )
    if matrix.is_complex() and not received.is_complex():
        raise InputError(
            "matrix is complex but received is real; pass both parts of received, or "
            "only matrix.real"
        )
    channel = _channel_of_copies(received, matrix)
    variance = _variance_of_each_packet(noise_variance, like=channel.matrix)
    # A compiled or exported graph cannot branch on its values.
    if not torch.compiler.is_compiling():
        require_finite("received", received)
        require_finite("matrix", matrix)
        if not bool(((variance > 0) & variance.isfinite()).all()):
            raise InputError("noise_variance must be positive and finite")
    return channel, variance


def _is_one_matrix(matrix: Tensor) -> bool:
    """Return whether all packets share a matrix: [samples, users], or a batch of 1."""
    return matrix.ndim == 2 or (matrix.ndim == 3 and matrix.shape[0] == 1)


def _channel_of_copies(received: Tensor, matrix: Tensor) -> MatrixChannel:
    """Return a channel of copies, so that the caller may reuse its tensors."""
    is_complex = received.is_complex()
    if is_complex and not matrix.is_complex():
        matrix = torch.cat([matrix, torch.zeros_like(matrix)], 1)
    received = _as_real_samples(received)
    matrix = _as_real_samples(matrix)
    # Integers and half precision become single precision.
    given = torch.promote_types(received.dtype, matrix.dtype)
    dtype = torch.promote_types(given, torch.float32)
    return MatrixChannel(
        received.to(dtype, copy=True), matrix.to(dtype, copy=True), is_complex
    )


def _variance_of_each_packet(noise_variance: Any, like: Tensor) -> Tensor:
    """Return the noise variance as [batch], with the device and dtype of `like`."""
    batch = like.shape[0]
    variance = from_numpy(noise_variance, like.dtype)
    if not isinstance(variance, Tensor):
        return like.new_full((batch,), require_number("noise_variance", variance))
    if variance.is_complex():
        raise InputError("noise_variance must be real; pass noise_variance.real")
    if variance.ndim:
        require_tensor("noise_variance", variance, {"batch": batch})
    return variance.to(like).expand(batch).clone()


def _as_real_samples(values: Tensor) -> Tensor:
    """Return values [batch, samples, …] with each complex sample as two real ones."""
    return torch.cat([values.real, values.imag], 1) if values.is_complex() else values
