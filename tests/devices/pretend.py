"""A device type "gpu" whose tensors hold CPU data, and which is as strict about mixing devices as CUDA is.

If the toolkit lists it among the devices without double precision, it refuses that too, as MPS does. Otherwise it
refuses a convolution in single precision, for which cuDNN takes TF32. While deterministic algorithms are on, it refuses
the operations that torch documents as having none on CUDA.

Installing it changes torch for good, so it is used only in a process of its own.
"""

import functools
import re
import threading

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

from thiruwb_torch._support import devices

NAME = "gpu"
aten = torch.ops.aten
# CUDA takes these operations' indices from the CPU too.
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_CPU_GENERATOR = torch.Generator
_DOUBLE = (torch.float64, torch.complex128)
# These never repeat on CUDA, by the documentation of torch.use_deterministic_algorithms.
_UNREPEATABLE = re.compile(
    r"(histc|put_?|max_unpool.d|nll_loss(2d)?_forward|_ctc_loss_backward|_embedding_bag.*backward)$"
    r"|(avg_pool3d|_?adaptive_(avg|max)_pool.d|fractional_max_pool.d|reflection_pad.d|grid_sampler_.d)_backward$"
    r"|upsample_(linear|bilinear|bicubic|trilinear).d_backward$"
)
_late_refusals = []


class Pretend(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=f"{NAME}:0", **layout)
        torch._C._set_conj(tensor, held.is_conj())
        torch._C._set_neg(tensor, held.is_neg())
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"Pretend({self.held})"

    def tolist(self):
        return self.held.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {NAME}:0 device type tensor to numpy")
        return self.held.numpy(force=True)

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        return torch.nn.Parameter(copy) if self.requires_grad else copy

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


def _run(func, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    target, there = kwargs.get("device"), any(isinstance(tensor, Pretend) for tensor in tensors)
    goes_there = there if target is None else target.type == NAME
    generator = next((leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, _CPU_GENERATOR)), None)
    if generator is not None and (generator.initial_seed() in _Generator.seeds) != goes_there and goes_there:
        raise RuntimeError(f"{func} was given a CPU generator for a tensor on {NAME}")
    if not there and not goes_there:
        return func(*args, **kwargs)
    checked = args[:1] + args[2:] if func.overloadpacket in _INDEXING else (args, kwargs)
    strays = [x for x in tree_leaves(checked) if type(x) in (torch.Tensor, torch.nn.Parameter) and x.ndim]
    if there and strays and func.overloadpacket is not aten.copy_:
        raise RuntimeError(f"{func} expected all tensors on one device, but found {NAME}:0 and cpu")
    held_args, held_kwargs = tree_map_only(Pretend, lambda tensor: tensor.held, (args, kwargs))
    result = func(*held_args, **held_kwargs | ({} if target is None else {"device": torch.device("cpu")}))
    if func.overloadpacket is aten.copy_:
        return args[0]
    if not goes_there:
        return result
    if torch.are_deterministic_algorithms_enabled() and _is_unrepeatable(func, args, result):
        _refuse(f"{func} has no deterministic form on CUDA; see _kernels/repeatable.py")
    is_like_mps = NAME in devices._SINGLE_PRECISION_ONLY
    if func is aten.convolution.default and result.dtype == torch.float32 and not is_like_mps:
        _refuse(f"{func} would take TF32 on CUDA; see _kernels/arithmetic.py")
    if is_like_mps and any(getattr(x, "dtype", None) in _DOUBLE for x in tree_leaves(result)):
        raise TypeError(f"{func} gave double precision, which this device lacks")
    return return_and_correct_aliasing(func, args, kwargs, tree_map_only(torch.Tensor, Pretend, result))


def _refuse(reason):
    """An exception in a backward pass would abort the process, so there it waits for `raise_late_refusals`."""
    if torch._C._current_graph_task_id() == -1:
        raise RuntimeError(reason)
    _late_refusals.append(reason)


def raise_late_refusals():
    reasons = set(_late_refusals)
    _late_refusals.clear()
    if reasons:
        raise RuntimeError("; ".join(reasons))


def _is_unrepeatable(func, args, result):
    name = func.overloadpacket.__name__
    if name in ("cumsum", "cumsum_"):
        return result.is_floating_point() or result.is_complex()
    if name in ("median", "nanmedian", "kthvalue"):
        # With indices, among which ties may fall either way.
        return isinstance(result, tuple)
    if name == "bincount":
        return result.is_floating_point()
    if name in ("scatter_reduce", "scatter_reduce_"):
        return args[4] == "prod"
    return bool(_UNREPEATABLE.match(name))


class _Generator(_CPU_GENERATOR):
    """Gives the CPU's numbers, so that counts can be compared. The dispatcher shows only its seed."""

    seeds: set[int] = set()  # noqa: RUF012

    def __new__(cls, device="cpu"):
        return super().__new__(cls) if torch.device(device).type == NAME else _CPU_GENERATOR(device)

    def __init__(self, device):
        pass

    @property
    def device(self):
        return torch.device(NAME, 0)

    def manual_seed(self, seed):
        super().manual_seed(seed)
        self.seeds.add(self.initial_seed())
        return self


def install():
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME)
    torch.__future__.set_swap_module_params_on_conversion(True)
    torch.Generator = _Generator
    # These two build their tensor out of the dispatcher's sight.
    torch.tensor, torch.as_tensor = _through_the_cpu(torch.tensor), _through_the_cpu(torch.as_tensor)
    torch.nn.GRUCell.forward = _gru_step
    run = threading.Thread.run

    def run_with_factories(thread):
        with _Factories():
            run(thread)

    threading.Thread.run = run_with_factories
    _Factories().__enter__()


def _gru_step(cell, given, state=None):
    """torch would call CUDA's fused kernel here, which no CPU has."""
    state = given.new_zeros(len(given), cell.hidden_size) if state is None else state
    new = torch.nn.functional.linear(given, cell.weight_ih, cell.bias_ih).chunk(3, -1)
    old = torch.nn.functional.linear(state, cell.weight_hh, cell.bias_hh).chunk(3, -1)
    reset, keep = (new[0] + old[0]).sigmoid(), (new[1] + old[1]).sigmoid()
    candidate = (new[2] + reset * old[2]).tanh()
    return (state - candidate) * keep + candidate


def _through_the_cpu(build):
    @functools.wraps(build)
    def wrapped(data, *args, device=None, **options):
        if device is None or torch.device(device).type != NAME:
            return build(data, *args, device=device, **options)
        return build(data, *args, **options).to(device)

    return wrapped
