"""What release 1.0 wrote opens whole, and goes on."""

import functools
import json
import shutil

import pytest
import torch

import thiruwb_torch as uwb
from tests.expected import weights_from_elsewhere
from tests.helpers import DATA, budget, counts, turbo

FORMATS = DATA / "formats_v1"
STORED_COUNTS = {("sic", 1, 4.0): (500, 34), ("sic", 2, 4.0): (500, 28)}
STORED_VALUES = {
    "damping": [0.01702],
    "scale": [0.94884, 0.89027],
    "weight": [0.9369],
    "noise": [1.0765, 1.16762],
    "interference": [0.97826, 0.97345],
}


@pytest.mark.usefixtures("rough_bounds")
def test_version_1_results_and_state_open(tmp_path):
    stored = uwb.load_results(FORMATS / "sweep")
    assert counts(stored) == STORED_COUNTS
    shutil.copytree(FORMATS / "sweep", tmp_path / "run")
    scenario = uwb.Scenario(system=uwb.System(symbols=10), channel=uwb.Ieee3a())

    def resumed(bits):
        return uwb.evaluate(scenario, {"sic": turbo()}, 4, stop=budget(bits), device="cpu", output_dir=tmp_path / "run")

    assert counts(resumed(500)) == STORED_COUNTS
    assert resumed(500).config["generators"] == ["torch"]
    extended = resumed(1000)
    assert (extended.rows[0].bits, extended.config["generators"]) == (1000, ["torch", "splitmix64"])


@pytest.mark.parametrize("name", ["detector.json", "training/last.ckpt"])
def test_version_1_checkpoints_open(name):
    detector = uwb.load_detector(FORMATS / name)
    assert (type(detector.pulse_detector), detector.pulse_detector.strongest, detector.iterations) == (uwb.Hybrid, 1, 2)
    assert {key: value.tolist() for key, value in detector.learned_values().items()} == {
        key: pytest.approx(value, abs=1e-4) for key, value in STORED_VALUES.items()
    }


def test_version_1_training_resumes(tmp_path):
    from thiruwb_torch.training import Recipe, train

    shutil.copytree(FORMATS / "training", tmp_path / "run")
    steps = []
    scenario, recipe = uwb.Scenario(system=uwb.System(symbols=10)), Recipe(batch_bits=500, validate_every=1)
    adam = functools.partial(torch.optim.Adam, lr=0.02)
    options = {"trainer": {"max_steps": 4}, "after_validation": lambda module: steps.append(module.global_step)}
    train(scenario, turbo("hybrid", learn=True), 4, tmp_path / "run", recipe=recipe, optimizer=adam, **options)
    assert steps == [4]


@pytest.mark.parametrize("name", ["capture.npz", "capture.mat", "recording.sigmf-meta"])
def test_version_1_captures_open(name):
    capture = uwb.load_capture(FORMATS / name)
    llr = turbo()(uwb.Rake()(capture.received(), capture.link, capture.noise_variance)).llr
    assert (capture.link.users, capture.link.symbols) == (3, 3)
    assert (llr * capture.bits > 0).all()


@pytest.mark.usefixtures("rough_bounds")
@weights_from_elsewhere
@pytest.mark.parametrize("name", ["crowded_1.0", "crowded"])
def test_a_folder_of_earlier_default_weights_resumes_with_them(name, tmp_path):
    scenario, earlier = uwb.Scenario(system=uwb.System(symbols=10)), uwb.load_detector(name)
    uwb.evaluate(scenario, {"learned": earlier}, 0, stop=budget(500), output_dir=tmp_path)

    def resumed(bits):
        return uwb.evaluate(scenario, {"learned": uwb.load_detector()}, 0, stop=budget(bits), output_dir=tmp_path)

    # This release began the folder, so those weights were asked for by name.
    with pytest.raises(uwb.InputError, match="holds another run"):
        resumed(1000)
    path = tmp_path / "state.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 4}))
    for bits in (1000, 3000):
        with pytest.warns(UserWarning, match=f"with the weights {name},"):
            results = resumed(bits)
    assert counts(results) == counts(uwb.evaluate(scenario, {"learned": earlier}, 0, stop=budget(3000)))
    assert f"'learned' has the weights {name}, the default when this run began" in results.config["cautions"]
