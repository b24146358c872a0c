import json
import math
import zipfile

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.expected import weights_from_elsewhere
from tests.helpers import budget, seeded, small_scenario, turbo
from tests.training.small_runs import ADAM, SCENARIO, fit, parameters
from thiruwb_torch.training import DetectorTraining, Recipe


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    return folder, fit(folder, 30)


def test_training_lowers_the_loss_on_new_packets(trained):
    packets = uwb.simulate(SCENARIO, 2000, seeded())
    plain, learned = (
        torch.nn.functional.softplus(-detector(packets.observe(10)).llr * packets.bits).mean((1, 2))
        for detector in (turbo("sic", 3), trained[1])
    )
    assert (plain - learned).mean() > 4.5 * (plain - learned).std() / math.sqrt(2000)


def test_a_checkpoint_describes_itself_and_needs_no_code(trained, tmp_path):
    folder, best = trained
    content = torch.load(folder / "best.ckpt", weights_only=True)
    assert (content["format_version"], content["detector"]["pulse_detector"]["kind"]) == (3, "SoftCancellation")
    uwb.save_detector(best, tmp_path / "a.json")
    observation = uwb.simulate(SCENARIO, 5, seeded()).observe(10)
    for path in (folder / "best.ckpt", tmp_path / "a.json"):
        assert torch.equal(uwb.load_detector(path)(observation).llr, best(observation).llr)


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    fit(tmp_path / "whole", 11)
    fit(tmp_path / "parts", 6)
    early = parameters(tmp_path / "parts/last.ckpt")
    fit(tmp_path / "parts", 11)
    assert_close(parameters(tmp_path / "parts/last.ckpt"), parameters(tmp_path / "whole/last.ckpt"), rtol=0, atol=0)
    assert not torch.equal(early["schedule.scale"], parameters(tmp_path / "parts/last.ckpt")["schedule.scale"])
    with pytest.raises(uwb.InputError, match=r"system\.users was 6 and is now 3"):
        fit(tmp_path / "parts", 20, scenario=small_scenario(score="all"))


class Breaks(uwb.SoftCancellation):
    _calls = 0

    def without_prior(self, observation):
        self._calls += 1
        return super().without_prior(observation) * (math.nan if self._calls > 9 else 1)


def test_a_non_finite_loss_stops_training_and_keeps_the_checkpoint(tmp_path):
    with pytest.raises(uwb.InputError, match="not finite at step 5"):
        fit(tmp_path, 20, uwb.TurboDetector(Breaks(), learn=True))
    with pytest.raises(uwb.InputError, match="pass an instance of it as pulse_detector"):
        uwb.load_detector(tmp_path / "last.ckpt")
    assert uwb.load_detector(tmp_path / "last.ckpt", pulse_detector=Breaks()).schedule.scale.any()


@pytest.mark.parametrize("loss", ["last", "all"])
@pytest.mark.parametrize("score", ["first", "all"])
def test_the_loss_is_the_cross_entropy_of_the_scored_bits(loss, score):
    scenario = small_scenario(score=score, estimation_error_db=-8)
    module = DetectorTraining(scenario, turbo(learn=True), [4, 8], Recipe(batch_bits=900, loss=loss), ADAM)
    packets, snr_db = module.draw("validation", 0)
    assert 4 <= snr_db.min() < 4.5 < 7.5 < snr_db.max() <= 8
    assert not torch.equal(packets.bits, module.draw("training", 0, 0)[0].bits)
    users = 1 if score == "first" else 3
    llr = turbo()(packets.observe(snr_db)).llr_by_iteration[-1 if loss == "last" else 0 :, :, :users]
    expected = torch.nn.functional.binary_cross_entropy_with_logits(
        llr, (packets.bits[:, :users] > 0).float().expand_as(llr)
    )
    assert_close(module._step("validation", 0)[0], expected)


class RunsCode:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_damaged_and_foreign_checkpoints(trained, tmp_path):
    good, path = (trained[0] / "best.ckpt").read_bytes(), tmp_path / "a.ckpt"
    content = torch.load(trained[0] / "best.ckpt", weights_only=True)
    with zipfile.ZipFile(trained[0] / "best.ckpt") as archive:
        tensor = archive.read(next(name for name in archive.namelist() if name.endswith("data/1")))
    foreign_class = {**content["detector"], "pulse_detector": {"kind": "os.system"}}
    cases = [
        (good[:1000], "damaged"),
        (good.replace(tensor, bytes([tensor[0] ^ 1]) + tensor[1:]), "checksum"),
        (b"hello", "damaged"),
        ({"state_dict": {}}, "not a thiruwb checkpoint"),
        ({**content, "extra": RunsCode(tmp_path / "ran")}, "Python objects"),
        ({**content, "format_version": 4}, "upgrade"),
        ({**content, "format_version": "1"}, "not an integer"),
        ({**content, "format_version": 1.0}, "not an integer"),
        ({**content, "state_dict": {}}, "not a whole checkpoint"),
        ({**content, "detector": foreign_class}, "pass an instance"),
    ]
    for stored, message in cases:
        path.write_bytes(stored) if isinstance(stored, bytes) else torch.save(stored, path)
        with pytest.raises(uwb.InputError, match=message):
            uwb.load_detector(path)
    assert not (tmp_path / "ran").exists()
    uwb.save_detector(trained[1], tmp_path / "a.json")
    text = json.loads((tmp_path / "a.json").read_text())
    text["state_dict"]["detector.schedule.scale"][0] = math.nan
    (tmp_path / "a.json").write_text(json.dumps(text))
    with pytest.raises(uwb.InputError, match="NaN"):
        uwb.load_detector(tmp_path / "a.json")


@pytest.mark.slow
@weights_from_elsewhere
def test_the_shipped_values_beat_plain_sic_on_crowded():
    """Fails if a paired comparison shows the gain to be below the target of 2.5, or does not show it to be above 2."""
    system = uwb.System(users=48, chips_per_frame=50, symbols=10, interferer_db=0)
    scenario = uwb.Scenario(system=system, rake=uwb.Rake(10), score="all")
    results = uwb.evaluate(scenario, {"sic": turbo("sic", 5), "learned": uwb.load_detector()}, 12, stop=budget(400_000))
    gain = results.ber("sic", 12) / results.ber("learned", 12)
    assert gain.low > 2
    assert gain.high > 2.5


@pytest.mark.slow
@weights_from_elsewhere
@pytest.mark.parametrize("interferer_db", [0, 10, 30, 60])
@pytest.mark.parametrize("users", [2, 6, 16])
def test_the_shipped_values_are_not_clearly_worse_than_sic_at_any_powers(users, interferer_db):
    system = uwb.System(users=users, chips_per_frame=80, symbols=50, interferer_db=interferer_db)
    scenario = uwb.Scenario(system=system, rake=uwb.Rake(10))
    results = uwb.evaluate(scenario, {"sic": turbo("sic", 5), "learned": uwb.load_detector()}, 8, stop=budget(30_000))
    assert (results.ber("learned") / results.ber("sic")).low < 1.02
