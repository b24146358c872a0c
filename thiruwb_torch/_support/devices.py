"""Choosing a device, and saying early why one cannot work."""

import contextlib
import math
import os
import re
from pathlib import Path

import numpy as np
import torch

from thiruwb_torch._support.checks import InputError

_SINGLE_PRECISION_ONLY = {"mps"}


def resolve_device(device: str | torch.device) -> torch.device:
    """The device meant by a name, where "auto" is a CUDA device if there is one."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        resolved = torch.device(str(device))
    except RuntimeError:
        raise InputError(f"device must be auto, cpu, cuda, cuda:N or mps, not {device!r}") from None
    if resolved.type != "cpu":
        present = torch.accelerator.current_accelerator(check_available=True)
        if not present or present.type != resolved.type or (resolved.index or 0) >= _count(resolved):
            raise InputError(f"device={device} is not available to torch {torch.__version__}; use device=cpu or auto")
    if resolved.type == "cuda":
        _require_kernels(resolved)
    return resolved


def has_double_precision(device: torch.device) -> bool:
    return device.type not in _SINGLE_PRECISION_ONLY


def at_least_single(values: torch.Tensor) -> torch.Tensor:
    """Half precision, real or complex, as single precision. Any other type stays as it is."""
    if values.dtype in (torch.float16, torch.bfloat16):
        return values.float()
    return values.to(torch.complex64) if values.dtype == torch.complex32 else values


def on_the_host(values: torch.Tensor) -> np.ndarray | None:
    """The same memory as an array, if NumPy may work on it: on a CPU, and outside compiled code."""
    if values.device.type == "cpu" and not torch.compiler.is_compiling():
        # Inside a torch.func transform, a tensor has no memory to show.
        with contextlib.suppress(RuntimeError):
            return values.numpy()
    return None


def by_device(device: torch.device, on_a_cpu: int, elsewhere: int) -> int:
    """Choose a size. A CPU wants its arrays near its cache, and an accelerator wants few, large calls."""
    return on_a_cpu if device.type == "cpu" else elsewhere


def budget_bytes(memory_mb: float | None, device: torch.device) -> int:
    """For temporaries. A CPU wants them near its cache; a GPU wants few calls, within an eighth of its memory."""
    if memory_mb is not None:
        return int(memory_mb * 2**20)
    if device.type == "cuda":
        return min(2**31, torch.cuda.get_device_properties(device).total_memory // 8)
    return 2**26 if device.type == "cpu" else 2**30


def total_memory(device: torch.device) -> float:
    """Return a device's memory in bytes, or infinity if it cannot be told."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [math.inf]
    # Windows has no sysconf, and only a container has a limit of its own.
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def spare_memory(device: torch.device) -> int | None:
    """Return the bytes that this process could still take on a CUDA device, or None for any other device."""
    if device.type != "cuda":
        return None
    free, total = torch.cuda.mem_get_info(device)
    # Sums round by the size of their batch, which must then not depend on what else runs on the card.
    if torch.are_deterministic_algorithms_enabled():
        return total
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return free + cached


def answers_at_once(device: torch.device) -> bool:
    """Whether a loop may ask what a tensor holds. That would stall an accelerator."""
    return device.type == "cpu"


def require_a_gpu_for_each(ranks: int, device: torch.device) -> None:
    """For the ranks of one machine."""
    if device.type == "cpu" or ranks == 1:
        return
    if device.index is not None:
        raise InputError(f"device={device} would put {ranks} ranks on one GPU; use device={device.type} for one each")
    if ranks > _count(device):
        raise InputError(
            f"{ranks} ranks need a GPU each, but this machine shows {_count(device)}; start fewer "
            "(--nproc-per-node, trainer.devices), or check CUDA_VISIBLE_DEVICES"
        )


def make_repeatable() -> None:
    """Fix the order of a GPU's scattered sums, at some cost in speed. It must precede the first use of cuBLAS."""
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True, warn_only=True)


def _count(device: torch.device) -> int:
    return int(torch.get_device_module(device).device_count())


def _require_kernels(device: torch.device) -> None:
    """Machine code runs on later cards of its own generation, and PTX (compute_) on all later cards."""
    card = torch.cuda.get_device_capability(device)
    built = [match for name in torch.cuda.get_arch_list() if (match := re.match(r"(sm|compute)_(\d+)(\d)", name))]
    for match in built:
        if (int(match[2]), int(match[3])) <= card and (match[1] == "compute" or int(match[2]) == card[0]):
            return
    if built:
        raise InputError(
            f"torch {torch.__version__} has no kernels for the {torch.cuda.get_device_name(device)} "
            f"(sm_{card[0]}{card[1]}), only for {', '.join(match[0] for match in built)}; install a build of torch "
            "for this card (docs/scaling.md), or use device=cpu"
        )


def rank_backend(device: torch.device) -> str:
    """Return the way in which ranks on that device talk: NCCL for CUDA, but gloo where it is missing, as on Windows."""
    return "nccl" if device.type == "cuda" and torch.distributed.is_nccl_available() else "gloo"
