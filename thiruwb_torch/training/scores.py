"""Scoring batches, and turning their scores into the metrics that are logged.

*Scores* are a tensor of three numbers: the loss, the BER of the last iteration, and the
number of scored bits.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.detectors.base import Detector, error_share
from thiruwb_torch.detectors.iterative import IterativeDetector
from thiruwb_torch.simulation.batch import Batch
from thiruwb_torch.training.losses import Loss

_VALIDATION = "validation/"


def score_batch(batch: Batch, llr: Tensor, loss_function: Loss) -> Tensor:
    """Return the scores of a batch's scored LLRs."""
    bits = batch.scored(batch.message).to(llr.dtype)
    if isinstance(loss_function, torch.nn.Module):
        loss_function = loss_function.to(llr.device)
    loss = loss_function(llr, bits)
    is_one_number = isinstance(loss, Tensor) and loss.numel() == 1
    if not is_one_number or (llr.requires_grad and not loss.requires_grad):
        raise InputError(
            "loss must return one number, as a tensor that depends on the LLRs; take "
            "their mean"
        )
    # An infinite loss can have finite gradients. This makes them NaN, which is noticed.
    one_or_nan = torch.where(loss.isfinite().all(), 1.0, torch.nan)
    loss = loss.reshape(()) * one_or_nan
    ber = error_share(llr[-1] * bits).mean().to(loss)
    bit_count = torch.full_like(loss, bits.numel())
    return torch.stack([loss, ber, bit_count])


def pooled(scores: Sequence[Tensor]) -> Tensor:
    """Return the scores of several batches together, each weighted by its bits."""
    if len(scores) == 1:
        return scores[0]
    losses_and_bers, bit_counts = torch.stack(list(scores)).split([2, 1], dim=1)
    weights = (bit_counts / bit_counts.sum()).detach()
    means = (losses_and_bers * weights).sum(0)
    return torch.cat([means, bit_counts.sum(0)])


def metrics_of_sets(scores: Sequence[tuple[str, Tensor]]) -> dict[str, float]:
    """Return the mean loss and BER over the validation sets, and each named set's own.

    Args:
        scores: The scores of each batch, with the name of its set.
    """
    batches_by_set: dict[str, list[Tensor]] = {}
    for name, batch_scores in scores:
        batches_by_set.setdefault(name, []).append(batch_scores)
    by_set = torch.stack([pooled(batches) for batches in batches_by_set.values()])

    metrics = _loss_and_ber(_VALIDATION, by_set.mean(0))
    for name, set_scores in zip(batches_by_set, by_set, strict=True):
        if name:
            metrics |= _loss_and_ber(f"{_VALIDATION}{name}/", set_scores)
    return metrics


def _loss_and_ber(prefix: str, scores: Tensor) -> dict[str, float]:
    loss, ber, _ = scores.tolist()
    return {f"{prefix}loss": loss, f"{prefix}ber": ber}


def learned_metrics(detector: Detector) -> dict[str, float]:
    """Return the learned factors of an iterative detector, one for each iteration."""
    if not isinstance(detector, IterativeDetector):
        return {}
    metrics = {}
    for name, values in detector.learned_values().items():
        # The first iteration has no earlier one to be damped with.
        first = 2 if name == "damping" else 1
        for iteration, value in enumerate(values.tolist(), start=first):
            metrics[f"learned_{name}/iteration_{iteration}"] = value
    return metrics


def validation_results(metrics: Mapping[str, float]) -> dict[str, float]:
    """Return the losses and BERs among some metrics, as `trained_on` holds them."""
    return {
        key.removeprefix(_VALIDATION): value
        for key, value in metrics.items()
        if key.startswith(_VALIDATION)
    }
