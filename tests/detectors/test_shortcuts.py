"""The engine scores exactly what calling a detector returns."""

from dataclasses import replace

import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import budget, counts, seeded, small_scenario, turbo

BITS = 900


def negated(found):
    return -found if isinstance(found, torch.Tensor) else replace(found, llr_by_iteration=-found.llr_by_iteration)


class Negating:
    def forward(self, *arguments):
        return negated(super().forward(*arguments))


class NegatingCall:
    def __call__(self, *arguments):
        return negated(super().__call__(*arguments))


def by_mixin(kind, *arguments):
    return type("Mixed", (Negating, kind), {})(*arguments)


def by_call(kind, *arguments):
    return type("Called", (NegatingCall, kind), {})(*arguments)


def on_the_instance(kind, *arguments):
    module = kind(*arguments)
    plain = module.forward
    module.forward = lambda *given: negated(plain(*given))
    return module


def on_the_class_later(kind, *arguments):
    subclass = type("Patched", (kind,), {})
    subclass.forward = lambda self, *given: negated(kind.forward(self, *given))
    return subclass(*arguments)


def by_hook(kind, *arguments):
    module = kind(*arguments)
    module.register_forward_hook(lambda _, given, found: negated(found))
    return module


WAYS = [by_mixin, by_call, on_the_instance, on_the_class_later, by_hook]


def errors_of(detector, scenario=None):
    results = uwb.evaluate(scenario or small_scenario(), {"a": detector}, 8, stop=budget(BITS))
    return [errors for (label, *_), (_, errors) in counts(results).items() if label == "a"]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("made", [(uwb.MrcRake,), (uwb.TurboDetector, uwb.SoftCancellation()), (uwb.Amp, 2)])
def test_a_detector_that_negates_its_llrs_gets_every_other_bit_wrong(way, made):
    plain = errors_of(made[0](*made[1:]))
    assert errors_of(way(*made)) == [BITS - errors for errors in plain]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", [uwb.SoftCancellation, uwb.Exact, uwb.ChipCancellation])
def test_a_pulse_detector_that_negates_does_so_in_the_first_iteration_too(way, kind):
    (plain,) = errors_of(uwb.TurboDetector(kind(), 1))
    assert errors_of(uwb.TurboDetector(way(kind), 1)) == [BITS - plain]


def test_a_hook_on_a_pulse_detector_sees_all_users_in_every_iteration():
    detector, users = turbo(iterations=3), []
    detector.pulse_detector.register_forward_hook(lambda _, given, found: users.append(len(found)))
    uwb.evaluate(small_scenario(), {"a": detector}, 8, stop=budget(9))
    assert users == [3, 3, 3]


def test_a_hook_on_all_modules_fires_for_a_pulse_detector_in_every_iteration():
    called = []
    with torch.nn.modules.module.register_module_forward_hook(lambda module, *_: called.append(type(module))):
        uwb.evaluate(small_scenario(), {"a": turbo(iterations=3)}, 8, stop=budget(9))
    assert called.count(uwb.SoftCancellation) == 3


@pytest.mark.parametrize("in_loop", [True, False])
def test_a_hook_fires_under_a_code(in_loop):
    scenario = replace(small_scenario(symbols=10), fec=uwb.Convolutional(10), decoder_in_loop=in_loop)
    silenced = turbo()
    silenced.register_forward_pre_hook(lambda _, given: (replace(given[0], samples=0 * given[0].samples), *given[1:]))
    assert errors_of(silenced, scenario)[-1] > BITS / 3 > 10 * errors_of(turbo(), scenario)[-1]


@pytest.mark.parametrize("way", WAYS[:-1])
def test_a_decoder_refuses_to_enter_a_loop_behind_another_forward(way):
    with pytest.raises(uwb.InputError, match="own forward"):
        errors_of(way(uwb.Amp, 2), replace(small_scenario(symbols=10), fec=uwb.Convolutional(10)))


def test_a_hook_that_would_be_passed_over_is_refused():
    wrapper = torch.compile(uwb.MrcRake(), backend="eager")
    wrapper.register_forward_hook(lambda *_: None)
    with pytest.raises(uwb.InputError, match=r"MrcRake has a hook on its torch\.compile wrapper"):
        errors_of(wrapper)
    with pytest.raises(uwb.InputError, match="own forward or a hook"):
        uwb.Scenario(rake=by_hook(uwb.Rake))


def test_a_shortcut_that_is_called_directly_follows_a_mixins_forward():
    observation = uwb.simulate(small_scenario(), 2, seeded()).observe(8)
    plain = uwb.SoftCancellation().without_prior(observation)
    torch.testing.assert_close(by_mixin(uwb.SoftCancellation).without_prior(observation), -plain)


def test_only_a_tolerance_that_stops_a_loop_bars_importance_sampling():
    class Solving(uwb.MrcRake):
        tolerance = 1e-6

    class Wrapping(uwb.Detector):
        def __init__(self):
            super().__init__()
            self.inner = turbo(iterations=1, tolerance=0.1)

    options = {"snr_db": 8, "stop": budget(90), "estimator": "importance"}
    found = counts(uwb.evaluate(small_scenario(), {"a": Solving(), "b": uwb.MrcRake()}, **options))
    assert found["a", 1, 8] == found["b", 1, 8]
    with pytest.raises(uwb.InputError, match="ties a packet's symbols together"):
        uwb.evaluate(small_scenario(), {"a": Wrapping()}, **options)
