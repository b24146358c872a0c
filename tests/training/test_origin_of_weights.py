"""Where a detector's weights came from, and what is said when they do not suit a sweep."""

import copy
import json
import warnings
from dataclasses import replace

import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import DATA, budget, counts, seeded, small_scenario, turbo
from tests.training.small_runs import NETWORK, network

CROWDED = uwb.Scenario(system=uwb.System(users=48, chips_per_frame=50, symbols=1, interferer_db=0), rake=uwb.Rake(10))


def cautions(detector, scenario=None, snr_db=12):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        results = uwb.evaluate(scenario or small_scenario(), {"mine": detector}, snr_db, stop=budget(1))
    assert len([one for one in warned if "'mine'" in str(one.message)]) == len(results.config["cautions"])
    return " ".join(results.config["cautions"])


def stepped(detector):
    packets = uwb.simulate(small_scenario(), 5, seeded())
    torch.nn.functional.softplus(-detector(packets.observe(4)).llr * packets.bits).mean().backward()
    torch.optim.SGD(detector.parameters(), 0.1).step()
    return detector


@pytest.mark.parametrize("make", [network, lambda: turbo(learn=True)])
def test_a_network_that_was_never_trained_is_named(make, tmp_path):
    uwb.save_detector(make(), tmp_path / "a.json")
    for untrained in (make(), copy.deepcopy(make()), uwb.load_detector(tmp_path / "a.json", detector=make())):
        assert "never trained" in cautions(untrained)
    own_loop, filled, meant = stepped(make()), make(), make()
    filled.load_state_dict(own_loop.state_dict())
    meant.trained_on = {}
    assert [cautions(one) for one in (own_loop, filled, meant, turbo())] == [""] * 4


def test_a_trained_layer_stays_trained_in_a_new_loop():
    class Scaled(uwb.SoftCancellation):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.ones(()))

        def forward(self, observation, prior):
            return self.gain * super().forward(observation, prior)

    layer = stepped(uwb.TurboDetector(Scaled())).pulse_detector
    assert cautions(uwb.TurboDetector([layer, layer])) == ""
    assert "never trained" in cautions(uwb.TurboDetector([Scaled(), Scaled()]))


@pytest.mark.usefixtures("rough_bounds")
@pytest.mark.parametrize(
    ("system", "snr_db", "named"),
    [
        ({"users": 32}, [4, 20], None),
        ({"users": 96}, 12, "system.users 96 (trained on 48)"),
        ({"interferer_db": 10}, 12, "system.interferer_db 10 (trained on 0)"),
        ({"powers_db": [0] * 47 + [20]}, 12, "system.interferer_db 0 to 20"),
        ({}, [0, 12], "snr_db 0 to 12 (trained on 10 to 16)"),
    ],
)
def test_a_sweep_far_outside_the_training_is_named(system, snr_db, named):
    found = cautions(uwb.load_detector("crowded"), replace(CROWDED, system=replace(CROWDED.system, **system)), snr_db)
    assert named in found if named else not found


def test_every_file_says_what_it_was_trained_on(tmp_path):
    for name, coverage in uwb.shipped_weights().items():
        uwb.save_detector(uwb.load_detector(name), tmp_path / "a.json")
        assert uwb.load_detector(tmp_path / "a.json").trained_on == coverage
        assert {"system.users", "snr_db", "channel"} <= coverage.keys()
    earliest = uwb.load_detector(DATA / "formats_v1/training/last.ckpt").trained_on
    assert (earliest["system.users"], earliest["snr_db"], earliest["steps"]) == ([5, 5], [4, 4], 3)
    with pytest.raises(uwb.InputError, match=r"nor one of the shipped .*crowded"):
        uwb.load_detector("crowdd")
    content = json.loads((tmp_path / "a.json").read_text())
    (tmp_path / "a.json").write_text(json.dumps(content | {"coverage": {"snr_db": ["a", "b"]}}))
    with pytest.raises(uwb.InputError, match="damaged"):
        uwb.load_detector(tmp_path / "a.json")


@pytest.mark.usefixtures("rough_bounds")
@pytest.mark.usefixtures("no_reports")
def test_any_preset_takes_a_checkpoint(run_command, tmp_path):
    (tmp_path / "detectors").mkdir()
    (tmp_path / "a_network.py").write_text(NETWORK)
    (tmp_path / "detectors/net.yaml").write_text("net:\n  _target_: a_network.Network\n")
    uwb.save_detector(stepped(network()), tmp_path / "net.json")
    line = ["--config-dir", ".", "experiment=crowded", "snr_db=12", "stop.max_bits=3000", "output_dir=out"]
    line += ["detectors=[sic_true_variance,learned,net]", "detectors.sic_true_variance.checkpoint=mixed"]
    code, output = run_command("eval", *line, "detectors.net.checkpoint=net.json")
    assert (code, "warning" in output, "learned was trained on: system.users 2 to" in output) == (0, False, True), (
        output
    )
    found = counts(uwb.load_results("out"))
    assert found["learned", 5, 12] == found["sic_true_variance", 5, 12]
    assert "iterations was 5 and is now 3" in run_command("eval", *line, "iterations=3")[1]
    assert "not like the one" in run_command("eval", *line, "detectors.net.checkpoint=crowded")[1]
    assert "not listed" in run_command("eval", *line, "detectors.ep.checkpoint=crowded")[1]


def test_a_compiled_detector_is_taken_for_the_one_inside(tmp_path):
    plain, scenario = turbo(), replace(small_scenario(symbols=8), fec=uwb.Convolutional(8))
    compiled = torch.compile(plain, backend="eager")
    layered = uwb.TurboDetector(torch.compile(plain.pulse_detector, backend="eager"))
    found = counts(uwb.evaluate(scenario, {"a": plain, "b": compiled, "c": layered}, 0, stop=budget(60)))
    assert found["a", 2, 0] == found["b", 2, 0] == found["c", 2, 0]
    uwb.save_detector(compiled, tmp_path / "a.json")
    assert uwb.load_detector(tmp_path / "a.json", detector=compiled).iterations == 2
