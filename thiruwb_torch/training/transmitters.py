"""The tensors of a scenario that are trained with the detector, such as powers.

A scenario *states* its powers, responses and SNRs. One that needs gradients may have
been computed from others. Those *leaves* of autograd's graph are what is trained.
"""

import warnings
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.base import ChannelSet, is_own
from thiruwb_torch.channels.pulse_shapes import is_own_pulse
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.evaluation.fixed_data import FixedData
from thiruwb_torch.simulation.packets import simulate
from thiruwb_torch.training.sources import Origin, SnrRange, choose_origin, parts_of


class Transmitters(NamedTuple):
    """What training changes on the way from the bits to the observation."""

    # The tensors that are no part of the detector, in the order of finding.
    outside: tuple[Tensor, ...] = ()
    # Whether the packets depend on those, or on a parameter of the detector.
    are_trained: bool = False
    # Whether they do, but the user has been warned that none can be trained.
    are_held_fixed: bool = False
    # Whether any of the outside tensors is behind the responses of a `ChannelSet`.
    change_the_channel: bool = False


@torch.enable_grad()
def find_transmitters(
    source: Any, snr_range: SnrRange | None, detector: Detector
) -> Transmitters:
    """Return the tensors that a source's batches depend on, and that need gradients."""
    stated_leaves: list[Tensor] = []
    response_leaves: set[Tensor] = set()
    channel_leaves: set[Tensor] = set()
    for part, part_snr in parts_of(source, snr_range):
        with sampling.seeded_globally(0, "checking"):
            first = choose_origin(part, part_snr, sampling.stream(0, "checking"))
            second = choose_origin(part, part_snr, sampling.stream(1, "checking"))
            channel_leaves.update(_leaves_in_own_classes(first))
        # A result that is used twice has lost its graph after the first step.
        used_twice = set(_stated(first)) & set(_stated(second))
        if not all(tensor.is_leaf for tensor in used_twice):
            _warn(
                "a tensor in the scenario was computed once from others, so no "
                "transmitter is trained; compute it in a function that returns the "
                "scenario"
            )
            return Transmitters(are_held_fixed=True)
        stated_leaves += _leaves([*_stated(first), *_stated(second)])
        response_leaves.update(_leaves([*_responses(first), *_responses(second)]))

    of_the_detector = set(detector.parameters())
    if channel_leaves - set(stated_leaves) - of_the_detector:
        _warn(
            "your pulse, channel or impairment has parameters, which are not trained; "
            "to train them, make them part of the detector"
        )
    distinct_leaves = dict.fromkeys(stated_leaves)
    outside = tuple(leaf for leaf in distinct_leaves if leaf not in of_the_detector)
    shares_a_parameter = bool(channel_leaves & of_the_detector)
    return Transmitters(
        outside,
        are_trained=bool(stated_leaves) or shares_a_parameter,
        change_the_channel=bool(response_leaves - of_the_detector),
    )


def announce(transmitters: Transmitters, show: Callable[[str], None]) -> None:
    """Say which tensors outside the detector are trained, and how to hold them fixed.

    For a channel's responses it is a warning, as their training is seldom meant.
    """
    if not transmitters.outside:
        return
    count = len(transmitters.outside)
    noun = "tensor" if count == 1 else "tensors"
    shapes = ", ".join(str(list(tensor.shape)) for tensor in transmitters.outside)
    fact = f"training also changes {count} {noun} outside the detector, shaped {shapes}"
    remedy = "to hold a tensor or a network fixed, call its requires_grad_(False)"
    if transmitters.change_the_channel:
        danger = "the channel's responses are trained, so the channel will grow easier"
        warnings.warn(f"{fact}: {danger}; {remedy}", stacklevel=1)
    else:
        show(f"{fact}; {remedy}")


def as_module(tensors: Iterable[Tensor]) -> torch.nn.Module:
    """Return a module whose parameters are these very tensors, named by place."""
    module = torch.nn.Module()
    for place, tensor in enumerate(tensors):
        # The public way takes no plain tensor, and a Parameter of it would be another.
        module._parameters[str(place)] = tensor  # type: ignore[assignment]
    return module


def require_known_transmitters(origin: Origin, trained: Collection[Tensor]) -> None:
    """Refuse a batch that depends on a tensor which the first batches did not show."""
    unknown = set(_leaves(_stated(origin))) - set(trained)
    if unknown:
        shape = list(unknown.pop().shape)
        raise InputError(
            f"the scenario uses a tensor {shape} that needs gradients in only some "
            "batches, so it is not being trained; make it a parameter of the detector"
        )


def _stated(origin: Origin) -> list[Tensor]:
    """Return an origin's powers, responses, SNRs or samples that need gradients."""
    if isinstance(origin, FixedData):
        values = tree_leaves(origin._pieces[0].observation)
    else:
        powers_db = origin.scenario.system.powers_db
        values = [powers_db, *_responses(origin), *origin.snr_range]
    tensors = [value for value in values if isinstance(value, Tensor)]
    return [tensor for tensor in tensors if tensor.requires_grad]


def _responses(origin: Origin) -> list[Tensor]:
    """Return the responses of an origin's `ChannelSet`, if they need gradients."""
    if isinstance(origin, FixedData):
        return []
    channel = origin.scenario.channel
    if isinstance(channel, ChannelSet) and channel._learned is not None:
        return [channel._learned]
    return []


def _leaves_in_own_classes(origin: Origin) -> list[Tensor]:
    """Return the leaves behind the draws of a user's own channel, pulse or impairment.

    A learned model of a channel must not be trained by accident: it would grow easier.
    """
    if isinstance(origin, FixedData):
        return []
    scenario = origin.scenario
    has_own_code = is_own(scenario.channel) or is_own_pulse(scenario.pulse)
    if not has_own_code and not scenario.impairments:
        return []
    packets = simulate(scenario, 1, sampling.stream(0, "checking"))
    observation = packets.as_told(torch.ones(1))
    return _leaves([observation.samples])


def _leaves(results: Iterable[Tensor]) -> list[Tensor]:
    """Return the tensors at which the gradients of some results would arrive."""
    nodes = [
        torch.autograd.graph.get_gradient_edge(result).node
        for result in results
        if result.requires_grad
    ]
    seen = set(nodes)
    # A breadth-first search: the list grows as it is read.
    for node in nodes:
        for earlier, _ in node.next_functions:
            if earlier is not None and earlier not in seen:
                seen.add(earlier)
                nodes.append(earlier)
    return [node.variable for node in nodes if hasattr(node, "variable")]


def _warn(message: str) -> None:
    """Warn from `find_transmitters`, at the line that builds the `DetectorTraining`."""
    warnings.warn(message, stacklevel=5)
