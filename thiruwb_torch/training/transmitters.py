"""The tensors of a scenario that are trained with the detector, such as users' powers."""

import warnings
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.base import ChannelSet, is_own
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.evaluation.fixed_data import FixedData
from thiruwb_torch.simulation.packets import simulate
from thiruwb_torch.training.sources import Range, Simulated, chosen, parts_of


class Transmitters(NamedTuple):
    """What training changes on the way from the bits to the observation."""

    # The tensors that are no part of the detector, in the order in which they were found.
    outside: tuple[Tensor, ...] = ()
    # Whether the packets depend on those, or on a parameter of the detector.
    are_trained: bool = False
    # Whether they do, but the user has been warned that none can be trained.
    are_held_fixed: bool = False


@torch.enable_grad()
def find_transmitters(source: Any, snr: Range | None, detector: Detector) -> Transmitters:
    """Return the tensors that a source's batches depend on, and that need gradients."""
    own = set(detector.parameters())
    stated: list[Tensor] = []
    in_channels: list[Tensor] = []
    for part, part_snr in parts_of(source, snr):
        with sampling.seeded_globally(0, "checking"):
            first, second = (chosen(part, part_snr, sampling.stream(seed, "checking")) for seed in (0, 1))
            in_channels += _leaves_in_own_classes(first)
        # A result that is used twice has lost its graph after the first step.
        if any(not one.is_leaf for one in set(_stated(first)) & set(_stated(second))):
            _warn(
                "a tensor in the scenario was computed once from others, so no transmitter is trained; "
                "compute it in a function that returns the scenario"
            )
            return Transmitters(are_held_fixed=True)
        stated += _leaves([*_stated(first), *_stated(second)])
    if set(in_channels) - set(stated) - own:
        _warn(
            "your channel or impairment has parameters, which are not trained; "
            "to train them, make them part of the detector"
        )
    outside = tuple(one for one in dict.fromkeys(stated) if one not in own)
    return Transmitters(outside, bool(stated or own & set(in_channels)))


def require_known_transmitters(origin: Simulated | FixedData, trained: Collection[Tensor]) -> None:
    """Refuse a batch that depends on a tensor which the first batches did not show."""
    for leaf in set(_leaves(_stated(origin))) - set(trained):
        raise InputError(
            f"the scenario uses a tensor {list(leaf.shape)} that needs gradients in only some "
            "batches, so it is not being trained; make it a parameter of the detector"
        )


def _stated(origin: Simulated | FixedData) -> list[Tensor]:
    """Return the powers, responses, SNRs or samples that need gradients."""
    if isinstance(origin, FixedData):
        values = tree_leaves(origin._pieces[0].observation)
    else:
        channel = origin.scenario.channel
        responses = channel._learned if isinstance(channel, ChannelSet) else None
        values = [origin.scenario.system.powers_db, responses, *origin.snr_range]
    return [one for one in values if isinstance(one, Tensor) and one.requires_grad]


def _leaves_in_own_classes(origin: Simulated | FixedData) -> list[Tensor]:
    """Return the tensors behind the draws of a user's own channel or impairment.

    A learned model of a channel must not be trained by accident: it would grow easier.
    """
    if isinstance(origin, FixedData) or not (is_own(origin.scenario.channel) or origin.scenario.impairments):
        return []
    packets = simulate(origin.scenario, 1, sampling.stream(0, "checking"))
    return _leaves([packets.as_told(torch.ones(1)).samples])


def _leaves(results: Iterable[Tensor]) -> list[Tensor]:
    """Return the tensors at which the gradients of some results would arrive."""
    waiting = [torch.autograd.graph.get_gradient_edge(one).node for one in results if one.requires_grad]
    seen = set(waiting)
    # The list grows as it is read.
    for node in waiting:
        for earlier, _ in node.next_functions:
            if earlier is not None and earlier not in seen:
                seen.add(earlier)
                waiting.append(earlier)
    return [node.variable for node in waiting if hasattr(node, "variable")]


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)
