"""Detectors as users write them. Each once gave a wrong number or a raw error."""

import dataclasses
import functools
import math
import types

import torch
from torch import nn

import thiruwb_torch as uwb


class Matched(uwb.Detector):
    """The matched filter, with one learned number. Subclasses change how it is reached."""

    def __init__(self):
        super().__init__()
        self.factor = nn.Parameter(torch.tensor(0.5))

    def llr(self, observation):
        return observation.bit_graph().matched

    def forward(self, observation):
        return uwb.Detection(self.factor * self.llr(observation)[None])


class ReplacingTheNoise(Matched):
    def llr(self, observation):
        variance = self.factor * observation.chip_noise_variance
        return dataclasses.replace(observation, chip_noise_variance=variance).bit_graph().matched


class ScalingTheNoiseInPlace(Matched):
    def llr(self, observation):
        observation.chip_noise_variance.mul_(0.01)
        return observation.bit_graph().matched


class Believing(Matched):
    def llr(self, observation):
        return uwb.Amp(2)(observation.believing(self.factor, 0.9)).llr


class EditingItsSamples(Matched):
    def llr(self, observation):
        samples = observation.samples
        samples *= observation.amplitude
        return samples.sum(1).transpose(0, 1)


class EditingItsChips(Matched):
    def llr(self, observation):
        received = observation.received()
        received.clamp_(-1, 1)
        return observation.with_received(received).bit_graph().matched


class Negating:
    def forward(self, observation):
        return uwb.Detection(-super().forward(observation).llr_by_iteration)


class NegatedByAMixin(Negating, uwb.Amp):
    def __init__(self):
        super().__init__(2, learn=True)


def negated_on_the_instance():
    detector = uwb.Amp(2, learn=True)
    plain = detector.forward
    detector.forward = lambda observation: uwb.Detection(-plain(observation).llr_by_iteration)
    return detector


def negated_by_a_hook():
    detector = uwb.TurboDetector(uwb.SoftCancellation(), 3, learn=True)
    detector.pulse_detector.register_forward_hook(lambda module, given, found: -found)
    return detector


class Network(Matched):
    """It keeps its last output, as people do to look at it later."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def llr(self, observation):
        matched = observation.bit_graph().matched
        self.last = found = matched + self.layer(matched[..., None].tanh()).mean(-1)
        return found


class Keeping(Matched):
    """It keeps results that have gradients, and a Python module."""

    def __init__(self):
        super().__init__()
        self.constants = math

    def forward(self, observation):
        llr = self.constants.pi * self.factor * self.llr(observation)
        self.detection = found = uwb.Detection(llr[None])
        self.history = [llr, {"sum": llr.sum()}]
        return found


class Normalising(Matched):
    def __init__(self):
        super().__init__()
        self.norm = nn.LazyBatchNorm1d()

    def llr(self, observation):
        matched = observation.bit_graph().matched
        return self.norm(matched.reshape(-1, 1)).view_as(matched)


def with_dropout(attach):
    """`attach` adds a function that reaches the detector other than through `self`."""

    def make():
        detector = Matched()
        detector.dropout = nn.Dropout(0.9)
        attach(detector)
        return detector

    return make


def dropped(detector, found):
    return uwb.Detection(detector.dropout(found.llr_by_iteration) - 1)


def through_nested_closures(detector):
    plain = detector.forward

    def inner(observation):
        return dropped(detector, plain(observation))

    detector.forward = lambda observation: inner(observation)


def through_a_hook(detector):
    detector.register_forward_hook(lambda module, given, found: dropped(detector, found))


def through_a_partial(detector):
    finish = functools.partial(dropped, detector)
    detector.forward = functools.partial(lambda plain, observation: finish(plain(observation)), detector.forward)


def through_a_new_method(detector):
    plain = detector.forward
    detector.forward = types.MethodType(lambda self, observation: dropped(detector, plain(observation)), detector)


def editing(edit):
    class Editing(Matched):
        def llr(self, observation):
            edit(observation)
            return observation.bit_graph().matched

    return Editing


class Sic(uwb.PulseDetector):
    def forward(self, observation, prior):
        residual = observation.samples - observation.collisions.interference(torch.tanh(prior / 2))
        return 2 * observation.amplitude * residual / observation.noise_variance


class WithAnotherStart(Sic):
    def without_prior(self, observation):
        return observation.amplitude * observation.samples


def with_another_start():
    return uwb.TurboDetector(WithAnotherStart(), learn=True)


def network(wrap):
    return lambda: Network(wrap(nn.Linear(1, 3)))


WORKING = {
    "replaces the noise variance": ReplacingTheNoise,
    "scales the noise variance in place": ScalingTheNoiseInPlace,
    "believes": Believing,
    "edits its samples": EditingItsSamples,
    "edits its chips": EditingItsChips,
    "mixin": NegatedByAMixin,
    "instance": negated_on_the_instance,
    "hook": negated_by_a_hook,
    "weight_norm": network(nn.utils.weight_norm),
    "spectral_norm": network(nn.utils.spectral_norm),
    "parametrised weight_norm": network(nn.utils.parametrizations.weight_norm),
    "parametrised spectral_norm": network(nn.utils.parametrizations.spectral_norm),
    "lazy": lambda: Network(nn.LazyLinear(3)),
    "dropout": network(lambda layer: nn.Sequential(layer, nn.Dropout(0.9))),
    "dropout through nested closures": with_dropout(through_nested_closures),
    "dropout through a hook": with_dropout(through_a_hook),
    "dropout through a partial": with_dropout(through_a_partial),
    "dropout through a new method": with_dropout(through_a_new_method),
    "keeps its results": Keeping,
    "lazy batch norm": Normalising,
}
# Each with the words that its refusal must hold.
REFUSED = {
    "energy": (
        editing(lambda seen: seen.bit_graph().energy.add_(0.1)),
        "Editing edited observation.bit_graph().energy",
    ),
    "dense": (editing(lambda seen: seen.bit_graph().dense().add_(0.1)), "edited observation.bit_graph().dense()"),
    "amplitude": (editing(lambda seen: seen.amplitude.mul_(2)), "edited observation.amplitude"),
    "power": (editing(lambda seen: seen.collisions.true_power().add_(1)), "true_power()"),
    "taps": (editing(lambda seen: seen.link.taps.data.mul_(2)), "edited observation.collisions."),
    "numpy": (editing(lambda seen: seen.collisions.gain.numpy().fill(0)), "edited observation.collisions.gain"),
    "without_prior": (with_another_start, "WithAnotherStart.without_prior differs"),
}
