"""The flags by which a released program tells what its detector needs."""

import pytest

import thiruwb_torch as uwb
from tests.helpers import seeded, small_scenario, turbo

FINGERS = "own_fingers_only"
ALPHABETS = "takes_alphabets"
STATIC = "static_shapes"
SCENARIO = small_scenario()
BURSTS = uwb.Scenario(
    system=uwb.System(users=2, frames_per_symbol=8, chips_per_frame=8, guard=False),
    modulation=uwb.BpmBpsk(),
)


@pytest.fixture(scope="module")
def collisions():
    return uwb.simulate(SCENARIO, 1, seeded()).collisions


def promises(layer, collisions):
    """Return the names of what a layer's needs promise."""
    scenario = BURSTS if isinstance(layer, uwb.FrameSubtraction) else SCENARIO
    needs = layer.needs(scenario)
    values = {
        FINGERS: needs.own_fingers_only,
        ALPHABETS: needs.takes_alphabets,
        STATIC: needs.is_static(collisions),
    }
    return {name for name, value in values.items() if value}


def subclass(base, **members):
    return type("Mine", (base,), members)


def with_attributes(layer, **flags):
    for name, value in flags.items():
        setattr(layer, name, value)
    return layer


def forward(self, *arguments):
    raise NotImplementedError


def always(self, collisions):
    return True


def never(self, collisions):
    return False


def static_needs(self, scenario):
    return uwb.Needs(static_shapes=True)


class AsksItsBase(uwb.Exact):
    def is_static(self, collisions):
        return not super().is_static(collisions)


class AddsToItsBase(uwb.MrcRake):
    compilable = False

    def needs(self, scenario):
        assert not super().needs(scenario).is_static(None)
        return super().needs(scenario)


SIC = uwb.SoftCancellation()
CHIP_SIC = uwb.ChipCancellation()
CODE = uwb.InterleavedCode(uwb.Convolutional(8), users=3)
FLAGGED = subclass(uwb.Detector, compilable=True, takes_alphabets=True, own_fingers_only=True)
ALL = {FINGERS, ALPHABETS, STATIC}

# A layer that says nothing of its shapes is taken as static, since compiling is tried.
BUILT_IN = [
    (uwb.MrcRake(), ALL),
    (uwb.Amp(), {STATIC}),
    (uwb.FrameSubtraction(), {ALPHABETS, STATIC}),
    (SIC, {FINGERS, STATIC}),
    (uwb.Exact(), {FINGERS, STATIC}),
    (uwb.Hybrid(), {FINGERS, STATIC}),
    (CHIP_SIC, {ALPHABETS, STATIC}),
    (turbo(), {FINGERS, STATIC}),
    (turbo(tolerance=0.1), {FINGERS}),
    (uwb.LayeredDetector(CHIP_SIC), {ALPHABETS, STATIC}),
]
WITH_FLAGS = [
    (FLAGGED(), ALL),
    (subclass(uwb.Detector, is_static=always)(), {STATIC}),
    (subclass(uwb.Detector, compilable=property(lambda _: True))(), {STATIC}),
    (subclass(uwb.Amp, compilable=True, takes_alphabets=True)(), {STATIC, ALPHABETS}),
    (subclass(uwb.MrcRake, own_fingers_only=False)(), {ALPHABETS, STATIC}),
    (subclass(uwb.FrameSubtraction, takes_alphabets=False)(), {STATIC}),
    (subclass(uwb.PulseDetector, compilable=True)(), {FINGERS, STATIC}),
    (subclass(uwb.SoftCancellation, compilable=False)(), {FINGERS}),
    (subclass(uwb.SoftCancellation, is_static=never)(), {FINGERS}),
    (subclass(uwb.Exact, takes_alphabets=True)(), ALL),
    (subclass(uwb.TurboDetector, own_fingers_only=False)(SIC), {STATIC}),
    (subclass(uwb.TurboDetector, is_static=always)(CHIP_SIC), {ALPHABETS, STATIC}),
    (uwb.TurboDetector(subclass(uwb.PulseDetector, takes_alphabets=True)()), ALL),
    (with_attributes(uwb.MrcRake(), compilable=False), {FINGERS, ALPHABETS}),
    (with_attributes(uwb.Amp(), own_fingers_only=True), {FINGERS, STATIC}),
    (with_attributes(uwb.ChipCancellation(), takes_alphabets=False), {STATIC}),
    (AsksItsBase(), {FINGERS}),
    (AddsToItsBase(), {FINGERS, ALPHABETS}),
]
WITH_FLAGS_THAT_DO_NOT_COUNT = [
    (subclass(FLAGGED, needs=static_needs)(), {STATIC}),
    (subclass(uwb.PulseDetector, own_fingers_only=False)(), {FINGERS, STATIC}),
    (subclass(uwb.Exact, compilable=False)(), {FINGERS, STATIC}),
    (subclass(uwb.TurboDetector, compilable=False)(SIC), {FINGERS, STATIC}),
    (subclass(uwb.CodedDetector, compilable=True)(turbo(), CODE), {FINGERS}),
    (uwb.TurboDetector(subclass(uwb.PulseDetector, needs=static_needs)()), {STATIC}),
]
WITH_ANOTHER_FORWARD = [
    (subclass(FLAGGED, forward=forward)(), {STATIC}),
    (subclass(uwb.MrcRake, forward=forward)(), {STATIC}),
    (subclass(uwb.MrcRake, forward=forward, takes_alphabets=True)(), ALL - {FINGERS}),
    (subclass(uwb.FrameSubtraction, forward=forward)(), {STATIC}),
    (subclass(uwb.SoftCancellation, forward=forward)(), {FINGERS, STATIC}),
    (subclass(uwb.ChipCancellation, forward=forward)(), {STATIC}),
    (subclass(uwb.TurboDetector, forward=forward)(SIC), {STATIC}),
    (subclass(uwb.TurboDetector, __call__=forward)(CHIP_SIC), {STATIC}),
    (subclass(uwb.CodedDetector, forward=forward)(turbo(), CODE), {FINGERS}),
    (with_attributes(uwb.MrcRake(), forward=forward), ALL),
]


@pytest.mark.parametrize(
    ("layer", "expected"),
    BUILT_IN + WITH_FLAGS + WITH_FLAGS_THAT_DO_NOT_COUNT + WITH_ANOTHER_FORWARD,
)
def test_flags_give_the_needs_that_they_gave_when_released(layer, expected, collisions):
    assert promises(layer, collisions) == expected


@pytest.mark.parametrize(("layer", "expected"), BUILT_IN)
def test_the_flags_of_a_built_in_class_agree_with_its_needs(layer, expected, collisions):
    assert layer.takes_alphabets == (ALPHABETS in expected)
    # The flag is as it was released, and more detectors compile now than it says.
    assert layer.is_static(collisions) == (expected >= {STATIC, FINGERS})
    if isinstance(layer, uwb.Detector):
        assert layer.own_fingers_only == (FINGERS in expected)


def test_compilable_can_be_read_on_a_class_and_on_an_instance():
    for owner in (uwb.MrcRake, uwb.SoftCancellation, uwb.SymbolDetector, SIC, turbo()):
        assert owner.compilable is True
    for owner in (uwb.Detector, uwb.Exact, uwb.Cleaner, CHIP_SIC, turbo("exact")):
        assert owner.compilable is False


def test_a_flag_that_is_set_on_a_built_in_class_counts(monkeypatch, collisions):
    monkeypatch.setattr(uwb.SoftCancellation, "compilable", False)
    assert promises(turbo(), collisions) == {FINGERS}


def test_a_class_with_another_forward_shows_no_inherited_shortcut():
    pulse_detector = subclass(uwb.SoftCancellation, forward=forward)
    assert not pulse_detector.separable
    assert pulse_detector.without_prior is uwb.PulseDetector.without_prior
    detector = subclass(uwb.MrcRake, forward=forward)
    assert detector.llr_of_first_user is uwb.Detector.llr_of_first_user
