"""A program written against any release keeps working. The records in data/releases must never be regenerated."""

import functools
import importlib
import inspect
import json
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests import quick_hydra
from tests.helpers import DATA, budget, counts, seeded, small_scenario, turbo
from tests.releases import surface

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted((DATA / "releases").glob("*.json"))}
# A wider search finds all that a narrower one did.
NO_EFFECT_ON_RESULTS = ("memory_mb", "max_offset_khz")
# Their `iterations` has the default None, which runs the released 2, or the length of a list as it always did.
TWO_ITERATIONS_BY_NONE = ("TurboDetector", "LayeredDetector")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(released, present):
    """The ways in which a call that the released parameters took could fail, or mean something else."""
    by_name = {name: (kind, default) for name, kind, default in present}
    order = [name for name, kind, _ in present if kind in POSITIONAL]
    for place, (name, kind, default) in enumerate(one for one in released if not one[1].startswith("VAR_")):
        if name.startswith("_"):
            continue
        if name not in by_name:
            yield f"{name} is gone"
        elif kind in POSITIONAL and order[place : place + 1] != [name]:
            yield f"{name} has moved"
        elif default is not None and by_name[name][1] != default and name not in NO_EFFECT_ON_RESULTS:
            yield f"{name} has another default"
    for name, (kind, default) in by_name.items():
        if name not in [one[0] for one in released] and default is None and not kind.startswith("VAR_"):
            yield f"{name} is new and has no default"


def test_each_kind_of_break_is_seen():
    def released(a, b=1, *, c=2): ...
    def broken(b, a, d): ...
    def grown(a, b=1, c=2, d=3): ...

    before = surface.parameters(released)
    assert not list(breaks(before, surface.parameters(grown)))
    found = set(breaks(before, surface.parameters(broken)))
    assert found == {"a has moved", "b has moved", "c is gone", "d is new and has no default"}


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_signature_still_fits(release):
    faults = []
    for place, released in RELEASES[release]["signatures"].items():
        module, _, path = place.partition(":")
        name, _, member = path.partition(".")
        public = getattr(importlib.import_module(module), name)
        present = inspect.getattr_static(public, member) if member else public
        if released is not None:
            faults += [f"{path}: {fault}" for fault in breaks(released, surface.parameters(present))]
    explained = [f"{name}: iterations has another default" for name in TWO_ITERATIONS_BY_NONE]
    explained.append("Loop.decide: users has another default")
    assert [fault for fault in faults if fault not in explained] == []


@pytest.mark.parametrize("name", TWO_ITERATIONS_BY_NONE)
def test_the_default_iterations_are_the_released_ones(name):
    kind = getattr(uwb, name)
    assert kind(uwb.Exact()).iterations == 2
    assert kind([uwb.Exact()] * 3).iterations == 3
    with pytest.raises(uwb.InputError, match="iterations=2, but 3"):
        kind([uwb.Exact()] * 3, iterations=2)


def test_the_default_users_of_a_decision_are_still_all():
    loop = uwb.Loop([], prior=torch.tensor([[[1.0], [2.0]]]))
    extrinsic = torch.ones(1, 2, 1)
    assert loop.decide(extrinsic).llr.tolist() == loop.decide(extrinsic, slice(None)).llr.tolist() == [[[2], [3]]]


def test_the_record_of_989d14c_has_all_its_exports():
    assert sum("." not in place.partition(":")[2] for place in RELEASES["989d14c"]["signatures"]) == 128


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_command_is_where_it_was(release):
    assert RELEASES[release]["commands"].items() <= surface.commands().items()


@pytest.mark.slow
def test_every_released_preset_and_key_is_still_a_setting(monkeypatch):
    quick_hydra.install(monkeypatch)
    keys = functools.cache(surface.config_keys)
    for record in RELEASES.values():
        for line, released in record["configs"].items():
            assert set(released) <= keys(*line.split()), line


@pytest.mark.parametrize("detector", [uwb.MrcRake(), turbo(), uwb.Lmmse()], ids=lambda one: type(one).__name__)
def test_llr_of_first_user_takes_the_restricted_observation(detector):
    observation = uwb.simulate(small_scenario(), 2, seeded()).observe(6)
    found = detector.llr_of_first_user(observation, observation.of_first_user())
    assert_close(found, detector(observation).llr_by_iteration[:, :, :1])


@pytest.mark.parametrize("fec", [None, uwb.Convolutional(8)])
def test_both_released_forms_of_llr_of_first_user_can_be_overridden(fec):
    class Restricted(uwb.MrcRake):
        def llr_of_first_user(self, observation, restricted):
            called.add(("restricted", len(restricted.samples)))
            return super().llr_of_first_user(observation, restricted)

    class Plain(uwb.MrcRake):
        def llr_of_first_user(self, observation):
            called.add(("plain", len(observation.samples)))
            return super().llr_of_first_user(observation)

    called = set()
    scenario = replace(small_scenario(symbols=8), fec=fec)
    detectors = {"restricted": Restricted(), "plain": Plain(), "rake": uwb.MrcRake()}
    found = counts(uwb.evaluate(scenario, detectors, 10, stop=budget(200)))
    assert found["restricted", 1, 10] == found["plain", 1, 10] == found["rake", 1, 10]
    assert called == {("restricted", 1), ("plain", 3)}


@pytest.mark.parametrize("detector", [turbo(), uwb.MmsePic(), uwb.LayeredDetector(uwb.ChipCancellation())])
def test_detect_and_decide_work_with_a_warning(detector):
    code = uwb.InterleavedCode(uwb.Convolutional(8), users=3)
    observation = uwb.simulate(replace(small_scenario(symbols=8), fec=code.fec), 2, seeded()).observe(3)
    pulse_llr, prior = observation.samples, torch.ones(3, 1, 2, 8)
    with pytest.warns(DeprecationWarning, match="detect is deprecated"):
        found = detector.detect(observation, None, True, code)
    assert_close(found.llr, uwb.CodedDetector(detector, code)(observation).llr)
    with pytest.warns(DeprecationWarning, match="loop.decide"):
        llr, message = detector.decide(pulse_llr, prior, code)
    total = pulse_llr.sum(1).transpose(0, 1) + 1
    assert_close(llr, uwb.per_bit(total + code(total).extrinsic))
    assert_close(message, uwb.per_bit(code(total).message))


def test_a_deprecated_name_gives_way_to_a_users_own():
    detector = uwb.TurboDetector(uwb.ChipCancellation())
    with pytest.warns(DeprecationWarning, match="needs"):
        assert (detector.on_chips, turbo().on_chips) == (True, False)
    detector.decide, detector.on_chips = (layer := torch.nn.Identity()), "mine"
    assert (detector.decide, detector.on_chips) == (layer, "mine")
