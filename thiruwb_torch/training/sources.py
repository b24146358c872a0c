"""Where batches come from.

A *source* is what a user gives: a scenario, fixed data, a pair of a source and its own
SNRs, a list of sources, or a function that returns one. An *origin* is what one batch
is made from, once those choices are made: a scenario with its SNRs, or fixed data.
"""

import re
import statistics
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, require_numbers
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch._support.snr import SNR_RANGE_DB
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.evaluation.fixed_data import (
    FixedData,
    FreshData,
    batch_of,
    is_labelled,
    rehearse_on,
)
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.receivers import with_decoder
from thiruwb_torch.simulation.rehearsal import rehearse_in
from thiruwb_torch.simulation.scenario import Scenario
from thiruwb_torch.training.mix import Mix

Source = (
    Scenario
    | FixedData
    | Callable[[torch.Generator], Any]
    | tuple[Any, Any]
    | Sequence[Any]
)
# The lowest and the highest SNR in dB. A tensor that needs gradients stands whole for
# both, as its values change in training: `ends_of` reads them.
SnrRange = tuple[float | Tensor, float | Tensor]


class Simulated(NamedTuple):
    """The origin of a simulated batch."""

    scenario: Scenario
    snr_range: SnrRange


Origin = Simulated | FixedData


def as_snr_range(snr_db: Any) -> SnrRange:
    """Return the lowest and the highest of a user's SNRs."""
    points = require_numbers("snr_db", snr_db, *SNR_RANGE_DB)
    if isinstance(snr_db, Tensor) and snr_db.requires_grad:
        return snr_db, snr_db
    return min(points), max(points)


def ends_of(snr_range: SnrRange) -> tuple[float | Tensor, float | Tensor]:
    """Return the present lowest and highest SNR of a range, with any gradients."""
    low, high = snr_range
    if isinstance(low, Tensor) and isinstance(high, Tensor):
        return low.min(), high.max()
    return low, high


def as_numbers(snr_range: SnrRange) -> list[float]:
    """Return the ends of a range of SNRs as plain numbers."""
    return [
        end.item() if isinstance(end, Tensor) else end for end in ends_of(snr_range)
    ]


def choose_origin(
    source: Any, snr_range: SnrRange | None, generator: torch.Generator
) -> Origin:
    """Make a source's random choices, and return what one batch is made from."""
    if isinstance(source, Scenario):
        if snr_range is None:
            raise InputError(
                "snr_db is needed to train on a scenario; give one SNR, or the ends of "
                "a range"
            )
        return Simulated(source, snr_range)
    if isinstance(source, FixedData):
        return source
    if is_labelled(source):
        return FixedData(source)
    if _has_own_snr(source):
        inner, snr_db = source
        return choose_origin(inner, as_snr_range(snr_db), generator)
    if _is_list(source):
        place = int(sampling.integers(generator, len(source), 1))
        return choose_origin(source[place], snr_range, generator)
    if callable(source) and not isinstance(source, type | torch.nn.Module):
        returned = source(generator)
        if is_labelled(returned):
            return FreshData(returned)
        return choose_origin(returned, snr_range, generator)
    raise InputError(
        "scenario must be a Scenario, a Mix, a FixedData, a list of those, or a "
        f"function of a generator that returns one, not {source!r:.60}"
    )


def _has_own_snr(source: Any) -> bool:
    """Return whether a source is a pair of another source and its SNRs."""
    if not isinstance(source, tuple) or len(source) != 2 or is_labelled(source):
        return False
    snr_db = source[1]
    is_listed = isinstance(snr_db, list | tuple) and len(snr_db) > 0
    first_snr = snr_db[0] if is_listed else snr_db
    return isinstance(first_snr, int | float | str | Tensor)


def _is_list(source: Any) -> bool:
    """Return whether a source is a list of sources, and not a pair of another kind."""
    if not isinstance(source, list | tuple) or len(source) == 0:
        return False
    return not _has_own_snr(source) and not is_labelled(source)


def parts_of(
    source: Any, snr_range: SnrRange | None
) -> Iterator[tuple[Any, SnrRange | None]]:
    """Yield the scenarios, data and functions in a source, each with its SNRs."""
    if _is_list(source):
        for item in source:
            yield from parts_of(item, snr_range)
    elif _has_own_snr(source):
        inner, snr_db = source
        yield from parts_of(inner, as_snr_range(snr_db))
    else:
        yield source, snr_range


def examples_of(source: Any, snr_range: SnrRange | None) -> list[Scenario | FixedData]:
    """Return some of what a source gives: one for each part, and a `Mix`'s extremes."""
    examples: list[Scenario | FixedData] = []
    with sampling.seeded_globally(0, "checking"):
        for part, part_snr in parts_of(source, snr_range):
            # For a Mix this only checks that it has SNRs.
            origin = choose_origin(part, part_snr, sampling.stream(0, "checking"))
            if isinstance(part, Mix):
                examples += part.extremes()
            elif isinstance(origin, Simulated):
                examples.append(origin.scenario)
            else:
                examples.append(origin)
    return examples


def require_to_work(
    sources: Sequence[Any], snr_range: SnrRange | None, detector: Detector
) -> None:
    """Refuse a detector that fails on the sources' examples. Warn of unused SNRs."""
    cpu = torch.device("cpu")
    examples = [one for source in sources for one in examples_of(source, snr_range)]
    for example in examples:
        if isinstance(example, FixedData):
            batch_of(example, 0, detector, cpu)
        else:
            with_decoder(Plan(example), detector, cpu)
    if snr_range is not None and all(isinstance(one, FreshData) for one in examples):
        warnings.warn(
            "snr_db is not used, since the function returns observations that hold "
            "their noise; pass None, and set the SNR inside the function",
            stacklevel=2,
        )


def rehearse_with(
    source: Any, snr_range: SnrRange | None, detector: Detector, seed: int
) -> int:
    """Try a user's detector on one batch of a source, and seed its lazy layers.

    Returns:
        For one packet, the length of the largest array in the views that it asked for.
        It is 0 for fixed data, and for the toolkit's own detectors.
    """
    # A detector may have no parameters, if only a transmitter is trained.
    tensors = [*detector.parameters(), *detector.buffers()]
    device = tensors[0].device if tensors else torch.device("cpu")
    with sampling.seeded_globally(0, "checking"):
        origin = choose_origin(source, snr_range, sampling.stream(0, "checking"))
    if isinstance(origin, FixedData):
        rehearse_on(origin, detector, device, seed)
        return 0
    middle_snr_db = statistics.mean(as_numbers(origin.snr_range))
    return rehearse_in(
        Plan(origin.scenario), detector, middle_snr_db, device, seed=seed
    )


def validation_sets(
    validation: Mapping[str, Source] | Source | None, training_source: Source
) -> dict[str, Source]:
    """Return the sources to validate on, by name.

    Without any, the training's own source serves. The items of a list are named by
    their places, and a single source has the empty name.
    """
    if isinstance(validation, Mapping):
        if not validation or not all(map(_is_a_name, validation)):
            raise InputError(
                "validation must name its sets with letters, digits and _.+-, as in "
                "{'heavy': scenario}"
            )
        return dict(validation)
    source: Any = training_source if validation is None else validation
    if _is_list(source):
        return {str(place): item for place, item in enumerate(source)}
    return {"": source}


def batches_of_sets(sets: Mapping[str, Source], count: int) -> list[tuple[str, int]]:
    """Return `count` batches of each set, as the set's name and their index there."""
    batches = []
    for name, source in sets.items():
        # Fixed data is validated whole, a piece at a time.
        length = len(source._pieces) if isinstance(source, FixedData) else count
        batches += [(name, index) for index in range(length)]
    return batches


def describe_data(
    source: Source, sets: Mapping[str, Source] | None, trained: Collection[object] = ()
) -> dict[str, Any]:
    """Describe a source and any validation sets, without the `trained` objects."""
    described = describe(source, trained=trained)
    if not isinstance(source, Scenario):
        described = {"source": described}
    if sets is not None:
        in_order = dict(sorted(sets.items()))
        described["validation"] = describe(in_order, trained=trained)
    return described


def _is_a_name(name: Any) -> bool:
    return isinstance(name, str) and re.fullmatch(r"[\w.+-]+", name) is not None
