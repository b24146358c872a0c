"""Matrix products and convolutions that TF32 and autocast cannot touch.

Both round a product's inputs to about 10 bits. A noise covariance is then no longer positive, and its Cholesky factor
blows up. Every single-precision product in the toolkit goes through this file, or is written element by element.
"""

import threading

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from thiruwb_torch._kernels.compiling import materialise
from thiruwb_torch._support.devices import has_double_precision
from thiruwb_torch._support.interception import is_intercepted


class _ExactProducts:
    """The CPU's switch is the whole process's. The first thread to come throws it, and the last to go resets it."""

    def __init__(self) -> None:
        self._lock, self._threads, self._before = threading.Lock(), 0, "none"
        self._switch = torch.backends.mkldnn.matmul  # type: ignore[attr-defined]

    def __enter__(self) -> None:
        with self._lock:
            if not self._threads:
                self._before, self._switch.fp32_precision = self._switch.fp32_precision, "ieee"
            self._threads += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._threads -= 1
            if not self._threads:
                self._switch.fp32_precision = self._before


_EXACT_ON_A_CPU = _ExactProducts()


def widest(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Return the type in double precision, unless the device lacks that."""
    return torch.promote_types(dtype, torch.float64) if has_double_precision(device) else dtype


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return left @ right in double precision, rounded once. That covers the backward pass and all threads too."""
    if not has_double_precision(left.device):
        with torch.autocast("mps", enabled=False):
            return left @ right
    if left.dtype == right.dtype == torch.float64:
        return left @ right
    wide = widest(left.dtype, left.device)
    return (left.to(wide) @ right.to(wide)).to(left.dtype)


def single_matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return `matmul`, but not widened on a CPU. It is faster, and fixed sets of channels are made with it."""
    if left.device.type != "cpu":
        return matmul(left, right)
    if not torch.compiler.is_dynamo_compiling():
        return _exact_product(left, right)
    if left.requires_grad or right.requires_grad or torch.compiler.is_exporting():
        return matmul(left, right)
    product: Tensor = _exact_product_in_a_graph(left, right)
    return product


def _exact_product(left: Tensor, right: Tensor) -> Tensor:
    with _EXACT_ON_A_CPU, torch.autocast("cpu", enabled=False):
        return left @ right


# The compiler cannot trace the switch, so its graphs call the product as one operation.
_exact_product_in_a_graph = torch.library.custom_op("thiruwb::exact_product", _exact_product, mutates_args=())
_exact_product_in_a_graph.register_fake(lambda left, right: left @ right)


def matvec(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Return (matrices * vectors[..., None, :]).sum(-1), which a CPU finds several times faster as a product."""
    if matrices.device.type != "cpu" or torch.compiler.is_compiling() or matrices.requires_grad:
        return materialise((matrices * materialise(vectors)[..., None, :]).sum(-1))
    return single_matmul(vectors[..., None, :], matrices.mT)[..., 0, :]


def signed_sum(rows: Tensor, signs: Tensor) -> Tensor:
    """Return (rows * signs[..., None]).sum(-2), for signs of ±1.

    A CPU adds the rows in their order, so it rounds as a sum pulse by pulse does.
    """
    is_plain = not (rows.requires_grad or signs.requires_grad or is_intercepted())
    if rows.device.type != "cpu" or not is_plain:
        return materialise((rows * materialise(signs)[..., None]).sum(-2))
    count, length = rows.shape[-2:]
    table = rows.reshape(-1, length)
    bags = torch.arange(len(table), device=rows.device).view(-1, count)
    weights = signs.to(rows.dtype).reshape(-1, count)
    sums = embedding_bag(bags, table, per_sample_weights=weights, mode="sum")
    return sums.view(*rows.shape[:-2], length)


def convolved(layer: torch.nn.Conv1d, values: Tensor) -> Tensor:
    """Return layer(values), in double precision on a GPU, where cuDNN would take TF32 even if nobody asked for it."""
    if values.device.type == "cpu":
        return layer(values)
    wide = widest(values.dtype, values.device)
    bias = None if layer.bias is None else layer.bias.to(wide)
    weight = layer.weight.to(wide)
    sums = torch.conv1d(values.to(wide), weight, bias, layer.stride, layer.padding, layer.dilation, layer.groups)
    return sums.to(values.dtype)
