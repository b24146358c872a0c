"""Where batches come from: a scenario, a distribution of scenarios, or fixed data."""

import re
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, require_numbers
from thiruwb_torch._support.snr import SNR_RANGE_DB
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.evaluation.fixed_data import FixedData, FreshData, batch_of, is_labelled, rehearse_on
from thiruwb_torch.simulation.rehearsal import rehearse_in
from thiruwb_torch.simulation.scenario import Scenario, with_decoder
from thiruwb_torch.training.mix import Mix

Source = Scenario | FixedData | Callable[[torch.Generator], Any] | tuple[Any, Any] | Sequence[Any]
# The lowest and the highest SNR in dB. A tensor passes gradients on to a transmitter.
Range = tuple[float | Tensor, float | Tensor]


class Simulated(NamedTuple):
    scenario: Scenario
    snr_range: Range


def snr_range(snr_db: Any) -> Range:
    points = require_numbers("snr_db", snr_db, *SNR_RANGE_DB)
    if isinstance(snr_db, Tensor) and snr_db.requires_grad:
        return snr_db.min(), snr_db.max()
    return min(points), max(points)


def as_numbers(snr: Range) -> list[float]:
    """Return the ends of a range of SNRs as plain numbers."""
    return [end.item() if isinstance(end, Tensor) else end for end in snr]


def chosen(source: Any, snr: Range | None, generator: torch.Generator) -> Simulated | FixedData:
    """Return what one batch is made from."""
    if isinstance(source, Scenario):
        if snr is None:
            raise InputError("snr_db is needed to train on a scenario; give one SNR, or the ends of a range")
        return Simulated(source, snr)
    if isinstance(source, FixedData) or is_labelled(source):
        return source if isinstance(source, FixedData) else FixedData(source)
    if _has_snr(source):
        return chosen(source[0], snr_range(source[1]), generator)
    if is_list(source):
        return chosen(source[int(sampling.integers(generator, len(source), 1))], snr, generator)
    if callable(source) and not isinstance(source, type | torch.nn.Module):
        made = source(generator)
        return FreshData(made) if is_labelled(made) else chosen(made, snr, generator)
    raise InputError(
        f"scenario must be a Scenario, a Mix, a FixedData, a list of those, or a function of a generator that returns "
        f"one, not {source!r:.60}"
    )


def is_list(source: Any) -> bool:
    return isinstance(source, list | tuple) and len(source) > 0 and not _has_snr(source) and not is_labelled(source)


def _has_snr(source: Any) -> bool:
    is_pair = isinstance(source, tuple) and len(source) == 2 and not is_labelled(source)
    last = source[1][0] if is_pair and isinstance(source[1], list | tuple) and source[1] else is_pair and source[1]
    return is_pair and isinstance(last, int | float | str | Tensor)


def require_to_work(source: Any, snr: Range | None, detector: Detector) -> None:
    """Refuse a detector that cannot work somewhere in a source, as far as that can be told beforehand."""
    for example in examples(source, snr):
        if isinstance(example, FixedData):
            batch_of(example, 0, detector, torch.device("cpu"))
        else:
            with_decoder(example, detector, torch.device("cpu"))


def rehearse_with(source: Any, snr: Range | None, detector: Detector) -> int:
    """Try a user's detector on one batch of a source, and return what `rehearse` does."""
    device = next(detector.parameters()).device
    with sampling.seeded_globally(0, "checking"):
        origin = chosen(source, snr, sampling.stream(0, "checking"))
    if isinstance(origin, FixedData):
        rehearse_on(origin, detector, device)
        return 0
    return rehearse_in(origin.scenario, detector, statistics.mean(as_numbers(origin.snr_range)), device)


def examples(source: Any, snr: Range | None) -> list[Scenario | FixedData]:
    """Return some of what a source gives: one for each part, and the extremes of a `Mix`."""
    found: list[Scenario | FixedData] = []
    with sampling.seeded_globally(0, "checking"):
        for part, part_snr in parts_of(source, snr):
            one = chosen(part, part_snr, sampling.stream(0, "checking"))
            if isinstance(part, Mix):
                found += part.extremes()
            else:
                found.append(one.scenario if isinstance(one, Simulated) else one)
    return found


def parts_of(source: Any, snr: Range | None) -> Iterator[tuple[Any, Range | None]]:
    """Yield the scenarios, data and functions in a source's lists, each with its SNRs."""
    if is_list(source):
        for one in source:
            yield from parts_of(one, snr)
    elif _has_snr(source):
        yield from parts_of(source[0], snr_range(source[1]))
    else:
        yield source, snr


def validation_sets(validation: Mapping[str, Source] | Source | None, source: Source) -> dict[str, Source]:
    """Return them by name. Without any, the training's own source serves, and each of a list's items is a set."""
    if not isinstance(validation, Mapping):
        given: Any = source if validation is None else validation
        return {str(place): one for place, one in enumerate(given)} if is_list(given) else {"": given}
    if not validation or not all(isinstance(name, str) and re.fullmatch(r"[\w.+-]+", name) for name in validation):
        raise InputError("validation must name its sets with letters, digits and _.+-, as in {'heavy': scenario}")
    return dict(validation)
