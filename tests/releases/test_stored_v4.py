"""What release 989d14c wrote opens whole, and goes on."""

import json
import shutil
import sys
import warnings

import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import DATA, budget, counts, read_csv, seeded
from tests.releases import runs_v4

V4 = DATA / "formats_v4"
# A sample knows a user's code by the bytecode of the Python that wrote it.
pytestmark = pytest.mark.filterwarnings(f"{'error' if sys.version_info[:2] == (3, 11) else 'ignore'}:.*be verified")


def copy_of(name, tmp_path):
    return shutil.copytree(V4 / name, tmp_path / name)


@pytest.mark.usefixtures("no_reports")
@pytest.mark.filterwarnings("ignore:.*trained")
def test_a_sweep_keeps_its_counts_and_goes_on(tmp_path):
    folder = copy_of("sweep", tmp_path)
    assert counts(runs_v4.sweep(folder, 800)) == counts(uwb.load_results(V4 / "sweep"))
    grown, unbroken = counts(runs_v4.sweep(folder, 1600)), counts(runs_v4.sweep(None, 1600))
    assert grown == {key: pytest.approx(value, abs=1) for key, value in unbroken.items()}


def test_training_goes_on_as_an_unbroken_run_does(tmp_path):
    runs_v4.training(copy_of("training", tmp_path), 4)
    runs_v4.training(tmp_path / "unbroken", 4)
    resumed, unbroken = (uwb.load_detector(tmp_path / name / "last.ckpt") for name in ("training", "unbroken"))
    assert resumed.trained_on["steps"] == 4
    torch.testing.assert_close(resumed.controls.weight, unbroken.controls.weight, atol=1e-3, rtol=0)


def test_a_comparison_keeps_its_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("thiruwb_torch.comparison.run.write_comparison", lambda *_: None)
    resumed = runs_v4.comparison(copy_of("comparison", tmp_path))
    stored = [row for row in read_csv(V4 / "comparison/comparison.csv") if row["role"] == "yours"]
    assert [row.errors for row in resumed.rows if row.role == "yours"] == [int(row["errors"]) for row in stored]


def test_pickled_parts_work():
    stored = torch.load(V4 / "pickled.pt", weights_only=False)
    fresh = {"amp": uwb.Amp(3), "huber": uwb.TurboDetector(uwb.ChipCancellation(cleaner=uwb.Huber()))}
    stored["amp"].trained_on = {}
    found = uwb.evaluate(stored["scenario"], {label: stored[label] for label in fresh}, 4, stop=budget(400))
    assert counts(found) == counts(uwb.evaluate(runs_v4.SCENARIO, fresh, 4, stop=budget(400)))
    assert 3 <= stored["mix"](seeded()).system.users <= 5
    assert stored["link"].transmit(stored["link"].random_bits(seeded())).shape == (1, 10 * 5 * 50 + 39)


class OwnCleaner(uwb.Huber):
    pass


class Doubting(uwb.MrcRake):
    def forward(self, observation):
        return super().forward(observation.believing(0.5, 1.0))


class Holding(uwb.Detector):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner
        self.iterations = inner.iterations

    def forward(self, observation):
        return self.inner(observation)


def believers():
    own = runs_v4.Trusting
    return {
        "noise": uwb.TurboDetector(own(), learn="noise"),
        "listed": uwb.LayeredDetector([uwb.SoftCancellation(), own()], learn="interference"),
        "held": Holding(uwb.TurboDetector(own(), learn=True)),
        "calling": Doubting(),
    }


def unaffected():
    return {
        "built_in": uwb.TurboDetector(uwb.SoftCancellation(), learn=True),
        "damped": uwb.TurboDetector(runs_v4.Trusting(), learn=["damping", "scale", "weight"]),
        "cleaner": uwb.TurboDetector(uwb.ChipCancellation(cleaner=OwnCleaner()), learn=True),
        "held_built_in": Holding(uwb.TurboDetector(uwb.SoftCancellation(), learn=True)),
    }


@pytest.mark.usefixtures("no_reports")
@pytest.mark.filterwarnings("ignore:.*trained")
def test_counts_from_before_believing_reached_all_views_are_doubted_for_good(tmp_path):
    def run(detectors):
        uwb.evaluate(runs_v4.SCENARIO, detectors, 4, stop=budget(40), output_dir=tmp_path)

    run(believers() | unaffected())
    path = tmp_path / "state.json"
    content = json.loads(path.read_text())
    del content["mixed"]
    path.write_text(json.dumps(content | {"format_version": 4}))

    with pytest.warns(UserWarning, match="before release 1.3|be verified") as caught:
        run(unaffected() | {"calling": Doubting()})
    texts = [str(one.message) for one in caught]
    assert {text.split()[0] for text in texts if "before release 1.3" in text} == set(believers())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(be verified|before release)")
        run(unaffected())
    for label, detector in believers().items():
        with pytest.warns(UserWarning, match=f"some counts of detectors.{label} may be"):
            run({label: detector})


def test_a_pickled_observation_gives_its_chips_and_hides_its_bits():
    stored = torch.load(DATA / "observations/989d14c.pt", weights_only=False)
    observation, chips = stored["observation"], stored["received"]
    torch.testing.assert_close(observation.received(), chips)
    torch.testing.assert_close(observation.bit_graph().matched, stored["matched"])
    torch.testing.assert_close(observation.with_received(chips).samples, stored["samples"])
    assert not hasattr(observation.source, "bits")
