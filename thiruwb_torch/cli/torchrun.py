"""Joining the other ranks that torchrun has started."""

import contextlib
import os
from collections.abc import Iterator

import torch
import torch.distributed as dist

from thiruwb_torch._support.devices import rank_backend, require_a_gpu_for_each


@contextlib.contextmanager
def joined_ranks(device: torch.device) -> Iterator[None]:
    """Under torchrun, join the other ranks."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
        yield
        return
    require_a_gpu_for_each(int(os.environ.get("LOCAL_WORLD_SIZE", "1")), device)
    if device.type == "cuda":
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")) if device.index is None else device.index)
    dist.init_process_group(rank_backend(device))
    try:
        yield
    finally:
        dist.destroy_process_group()
