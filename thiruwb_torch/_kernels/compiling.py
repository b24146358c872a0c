"""What torch.compile has to be told."""

import torch
from torch import Tensor


def materialise(values: Tensor) -> Tensor:
    """Return the same values. The compiler stores them once, where it would otherwise recompute them for each use."""
    if not torch.compiler.is_compiling():
        return values
    return values.contiguous().as_strided((values.numel(),), (1,)).view(values.shape)
