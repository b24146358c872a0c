"""Beam search, which is known as K-best in MIMO detection."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch._kernels.arithmetic import single_matmul
from thiruwb_torch.detectors.search.tree import Tree

MAX_WIDTH = 2**18
# Paths are copied whole only once in this many levels.
_LEVELS_TOGETHER = 16


def beam_search(tree: Tree, width: int, wanted: int) -> Tensor:
    """Go down a tree and keep the `width` cheapest paths at each level.

    Returns:
        At most `wanted` of the last paths, the cheapest first, [groups, words, n].
    """
    groups, size = tree.order.shape
    factor = tree.factor.float()
    target = tree.target.float()
    bias = tree.bias.float()
    paths = target.new_zeros(groups, 1, 0)
    score = target.new_zeros(groups, 1)

    for start in range(0, size, _LEVELS_TOGETHER):
        levels = slice(start, start + _LEVELS_TOGETHER)
        residual = single_matmul(paths, factor[:, levels, :start].mT)
        residual = residual - target[:, None, levels]
        block = factor[:, levels, levels]
        score, ancestor, bits = _descend(score, residual, block, bias[:, levels], width)
        paths = torch.cat([_rows(paths, ancestor), bits], 2)

    cheapest = score.topk(min(wanted, score.shape[1]), largest=False).indices
    paths = _rows(paths, cheapest)
    level_of_bit = tree.order.argsort(1)[:, None].expand_as(paths)
    return paths.gather(2, level_of_bit).to(tree.factor.dtype)


def _descend(
    score: Tensor, residual: Tensor, factor: Tensor, bias: Tensor, width: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Extend the paths by a few levels.

    Args:
        score: Each path's cost so far, [groups, paths].
        residual: What it has made of these rows of R·b − t, [groups, paths, levels].
        factor: The part of R that joins these levels, [groups, levels, levels].
        bias: Their biases, [groups, levels].
        width: The most paths to keep.

    Returns:
        For each new path its score, the old path that it extends, and its new bits.
    """
    groups, paths, levels = residual.shape
    both_signs = 1 - 2 * torch.arange(2, device=score.device, dtype=score.dtype)
    own_step = factor.diagonal(dim1=1, dim2=2)[..., None] * both_signs
    # The sign that the bias points to pays nothing, which keeps the scores small.
    penalty = bias[..., None] * both_signs - bias.abs()[..., None]
    columns = pad(factor.mT, (0, 1))

    # A path is one row: its residuals, which its bits replace in turn, and an ancestor.
    ancestor = torch.arange(paths, device=score.device, dtype=score.dtype)
    state = torch.cat([residual, ancestor.expand(groups, paths)[..., None]], 2)
    for level in range(levels):
        paths = state.shape[1]
        error = state[:, None, :, level] + own_step[:, level, :, None]
        children = score[:, None] + penalty[:, level, :, None]
        children = torch.addcmul(children, error, error).flatten(1)

        kept = min(width, 2 * paths)
        score, child = children.topk(kept, largest=False, sorted=False)
        bit = both_signs[child // paths]
        state = _rows(state, child % paths)
        state.addcmul_(bit[..., None], columns[:, None, level])
        state[..., level] = bit
    return score, state[..., -1].long(), state[..., :-1]


def _rows(values: Tensor, chosen: Tensor) -> Tensor:
    """Return values[group, chosen[group]] for each group, as one copy of whole rows."""
    groups, rows, length = values.shape
    first_row = torch.arange(0, groups * rows, rows, device=chosen.device)[:, None]
    flat = values.flatten(0, 1).index_select(0, (first_row + chosen).flatten())
    return flat.view(groups, chosen.shape[1], length)
