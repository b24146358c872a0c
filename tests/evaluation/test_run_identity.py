"""A folder's counts belong to the very parts that made them, and to those on any machine."""

import dataclasses
import functools
import os
import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest
import torch

import thiruwb_torch as uwb
from tests.expected import ignored, too_few_steps_to_learn
from tests.helpers import SIGMAS, budget, counts, q_function, seeded, small_scenario, standard_error, turbo
from thiruwb_torch._support.description.compare import compare_descriptions
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch.training import Recipe, train

pytestmark = pytest.mark.usefixtures("no_reports")
GAIN = 1.0


class Holding(uwb.Channel):
    taps = 2

    def __init__(self, held):
        self._held = held

    def draw(self, batch, users, generator):
        return torch.tensor([0.8, 0.6]).expand(batch, users, 2)


class HoldingDetector(uwb.MrcRake):
    def __init__(self, held):
        super().__init__()
        self.held = held


@dataclasses.dataclass(slots=True)
class Slotted:
    value: int


def scaling(factor):
    return lambda taps: factor * taps


def cyclic(value):
    own = {"value": value}
    own["itself"] = own
    return own


def hooked(factor):
    layer = torch.nn.Identity()
    layer.register_forward_hook(lambda module, given, found: factor * found)
    return layer


HELD = {
    "tensor": lambda n: torch.tensor([1.0, n]),
    "its shape": lambda n: torch.zeros(4).view(n, -1),
    "one of many weights": lambda n: torch.ones(10_000).index_fill(0, torch.tensor(7), 1 + n / 100),
    "complex": lambda n: n * 1j,
    "array": lambda n: np.array([1, n]),
    "dict": lambda n: {"a": 1, (2, 3): [n, torch.ones(1)]},
    "its keys": lambda n: dict.fromkeys("ab"[:n]),
    "its order": lambda n: dict.fromkeys("ab" if n == 1 else "ba"),
    "set": lambda n: {"a", n},
    "lambda": lambda n: [lambda x: x + 1, lambda x: x - 1][n - 1],
    "closure": scaling,
    "library function": lambda n: [torch.tanh, torch.sigmoid][n - 1],
    "partial": lambda n: functools.partial(torch.clamp, max=n),
    "method": lambda n: uwb.Ieee3a(n).draw,
    "class": lambda n: [torch.nn.ReLU, torch.nn.Tanh][n - 1],
    "channel": lambda n: uwb.Ieee3a(n),
    "fixed set": lambda n: uwb.Ieee3a().fixed(3, seed=n),
    "modules": lambda n: [torch.nn.LeakyReLU(n)],
    "hook": hooked,
    "slots": Slotted,
    "generator": lambda n: (seeded(n), np.random.default_rng(0)),
    "distribution": lambda n: torch.distributions.Normal(0.0, float(n)),
    "cycle": cyclic,
}


def run(folder, channel=None, bits=60, **detectors):
    scenario = uwb.Scenario(
        system=uwb.System(users=2, symbols=3), channel=channel or uwb.FlatChannel(), rake=uwb.Rake(1)
    )
    return uwb.evaluate(
        scenario, detectors or {"a": uwb.MrcRake()}, 6, stop=budget(bits), block_packets=50, output_dir=folder
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", HELD)
def test_any_state_of_a_users_part_is_compared(kind, tmp_path):
    make = HELD[kind]
    for bits in (30, 60):
        run(tmp_path, Holding(make(1)), bits, a=HoldingDetector(make(1)))
    with pytest.raises(uwb.InputError, match=r"channel\._held"):
        run(tmp_path, Holding(make(2)), a=HoldingDetector(make(1)))
    with pytest.raises(uwb.InputError, match=r"detectors\.a\.held"):
        run(tmp_path, Holding(make(1)), a=HoldingDetector(make(2)))


def test_class_attributes_and_the_globals_that_methods_read_are_state(tmp_path, monkeypatch):
    class Scaled(Holding):
        shape = torch.tensor([0.8, 0.6])

        def draw(self, batch, users, generator):
            return (GAIN * self.shape).expand(batch, users, 2)

    run(tmp_path, Scaled(0))
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "GAIN", 2.0)
        with pytest.raises(uwb.InputError, match=r"GAIN \(read by draw\) was 1"):
            run(tmp_path, Scaled(0))
    Scaled.shape = Scaled.shape.flip(0)
    with pytest.raises(uwb.InputError, match=r"channel\.shape was"):
        run(tmp_path, Scaled(0))


def test_regrouped_sources_are_another_channel(tmp_path):
    responses = torch.randn(4, 2, generator=seeded())
    run(tmp_path, uwb.ChannelSet(responses, sources=[0, 0, 1, 1]))
    with pytest.raises(uwb.InputError, match=r"channel\.sources was"):
        run(tmp_path, uwb.ChannelSet(responses, sources=[0, 1, 0, 1]))


def test_replaced_responses_are_drawn_and_compared(tmp_path):
    channel = uwb.Ieee3a(taps=2).fixed(3)
    run(tmp_path, channel)
    channel.responses = torch.ones(3, 2)
    assert channel.draw(1, 2, seeded()).eq(1).all()
    with pytest.raises(uwb.InputError, match=r"channel\."):
        run(tmp_path, channel)


def own_detector(line):
    """As a notebook's cell defines it: there is no file with its source."""
    space = {"uwb": uwb}
    exec(
        f"class Mine(uwb.MrcRake):\n def forward(self, o):\n  x = super().forward(o).llr_by_iteration\n  {line}", space
    )
    return space["Mine"]()


def test_a_changed_detector_under_a_new_label_is_no_rename(tmp_path):
    class Signed(HoldingDetector):
        def forward(self, observation):
            return uwb.Detection(self.held * super().forward(observation).llr_by_iteration)

    first = run(tmp_path, bits=3000, a=Signed(torch.ones(1)), c=own_detector("return uwb.Detection(x)"))
    second = run(tmp_path, bits=3000, b=Signed(-torch.ones(1)), d=own_detector("return uwb.Detection(-x)"))
    right = first.curve("a")[0]
    assert abs(right.ber - q_function(10**0.3)) < SIGMAS * standard_error(right)
    assert [second.curve(label)[0].errors for label in "abcd"] == [right.errors, 3000 - right.errors] * 2


def test_changed_code_is_warned_of_and_recorded_but_a_comment_is_not(tmp_path):
    run(tmp_path, a=own_detector("return uwb.Detection(x)"))
    with warnings.catch_warnings(action="error"):
        assert not run(tmp_path, a=own_detector("return uwb.Detection(x)  # unchanged")).config["cautions"]
    with pytest.warns(UserWarning, match=r"the code of Mine \(detectors.a\) has changed"):
        run(tmp_path, a=own_detector("return uwb.Detection(2 * x)"))
    with pytest.warns(UserWarning, match="cannot be verified"):
        again = run(tmp_path, a=own_detector("return uwb.Detection(2 * x)"))
    assert "the code of Mine" in again.config["cautions"][0]


def test_what_cannot_be_described_runs_but_does_not_resume(tmp_path):
    class Forgetful(Holding):
        def __getstate__(self):
            return {}

    class SelfDescribed(Holding):
        def describe(self):
            return {"name": "mine"}

    run(tmp_path / "a", Holding(x for x in "ab"))
    with pytest.raises(uwb.InputError, match=r"channel\._held is a generator, which cannot be compared"):
        run(tmp_path / "a", Holding(x for x in "ab"))
    for name, make in {"b": Forgetful, "c": SelfDescribed, "d": lambda _: Holding(threading.Lock())}.items():
        assert len({run(tmp_path / name, make(x for x in "ab")).rows for _ in range(2)}) == 1


def test_a_cache_that_fills_during_the_run_is_no_change(tmp_path):
    class Caching(Holding):
        def draw(self, batch, users, generator):
            return self._held.setdefault(batch, super().draw(batch, users, generator))

    run(tmp_path, Caching({}), 30)
    assert run(tmp_path, Caching({})).rows[0].bits == 60


def test_given_values_that_differ_by_rounding_resume_with_a_warning(tmp_path):
    values = torch.rand(100, generator=seeded())
    run(tmp_path, Holding(values))
    with pytest.warns(UserWarning, match="another kind of CPU"):
        run(tmp_path, Holding(values.nextafter(values + 1)))


def test_a_function_under_another_python_is_only_in_doubt():
    current = describe(scaling(2))
    stored = current | {"__bytecode__": "cpython-399 0123456789abcdef"}
    assert compare_descriptions(stored, current, "f") == ([], ["f may be another function"])


def test_the_built_in_parts_show_no_internals():
    """A later release could not rename one without refusing this one's folders."""
    parts = [
        uwb.Scenario(),
        small_scenario(code={"signatures": [[2, 1]] * 3}, pilots=1),
        uwb.Ppm(),
        uwb.Ieee4a().fixed(2),
    ]
    parts += [turbo(name, learn=True) for name in ("exact", "threshold", "hybrid", "sic")]
    parts += [uwb.LayeredDetector(uwb.ChipCancellation()), uwb.Optimal(), uwb.ExpectationPropagation(), uwb.Lmmse()]
    assert "'_" not in str(describe(parts))


@too_few_steps_to_learn
@ignored("already at step 1")
def test_training_compares_the_same_state(tmp_path):
    def trained(channel, held):
        detector = turbo(learn=True)
        detector.pulse_detector.held = held
        scenario = uwb.Scenario(system=uwb.System(users=2, symbols=3), channel=channel, rake=uwb.Rake())
        train(scenario, detector, 4, tmp_path, recipe=Recipe(batch_bits=6), trainer={"max_steps": 1})

    for _ in range(2):
        trained(Holding(np.ones(1)), np.ones(1))
    with pytest.raises(uwb.InputError, match=r"channel\._held was"):
        trained(Holding(np.zeros(1)), np.ones(1))
    with pytest.raises(uwb.InputError, match=r"pulse_detector\.held was"):
        trained(Holding(np.ones(1)), np.zeros(1))


def test_a_point_that_a_rerun_leaves_out_stays_finished(tmp_path):
    first = run(tmp_path, a=uwb.MrcRake(), b=turbo())
    second = run(tmp_path, bits=600, a=uwb.MrcRake())
    assert second.curve("b") == first.curve("b")
    assert {row.stop_reason for row in second.rows if row.bits} == {"budget"}


@pytest.mark.slow
@pytest.mark.parametrize("channel", ["cm1", "cm3", "4a_cm1"])
def test_the_default_sweep_resumes_on_another_kind_of_cpu(channel, tmp_path):
    def command(bits, folder, **environment):
        line = [
            sys.executable,
            "-m",
            "thiruwb_torch.cli.evaluate",
            "snr_db=4",
            "stop.precision=0",
            f"channel={channel}",
        ]
        line += [f"stop.max_bits={bits}", f"output_dir={folder}"]
        done = subprocess.run(line, env=os.environ | environment, capture_output=True, text=True, check=True)
        assert "warning" not in done.stderr
        return counts(uwb.load_results(folder))

    command(1000, tmp_path / "moved", ATEN_CPU_CAPABILITY="default")
    assert command(3000, tmp_path / "moved") == command(3000, tmp_path / "stayed")
