import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import budget, counts, small_scenario
from tests.training.small_runs import NETWORK, fit, network
from thiruwb_torch.training import DetectorTraining, Recipe, train


def test_a_detector_that_does_not_iterate_is_trained_saved_and_loaded(tmp_path):
    scenario, recipe = small_scenario(), Recipe(batch_bits=300, validation_batches=2)
    before = DetectorTraining(scenario, network(), 8, recipe, torch.optim.SGD).validation_loss()
    best = train(scenario, network(), 8, tmp_path, recipe=recipe, trainer={"max_steps": 30})
    assert DetectorTraining(scenario, best, 8, recipe, torch.optim.SGD).validation_loss() < 0.8 * before
    uwb.save_detector(best, tmp_path / "a.json")
    for name in ("a.json", "best.ckpt"):
        loaded = uwb.load_detector(tmp_path / name, detector=network())
        assert_close(loaded.state_dict(), best.state_dict())
        assert counts(uwb.evaluate(scenario, {"net": loaded}, 8, stop=budget(300)))
    with pytest.raises(uwb.InputError, match="pass an instance of it as detector"):
        uwb.load_detector(tmp_path / "a.json")
    with pytest.raises(uwb.InputError, match="width was 4"):
        uwb.load_detector(tmp_path / "a.json", detector=network(5))


def test_the_same_from_the_command_line(run_command, tmp_path):
    (tmp_path / "mine/detectors").mkdir(parents=True)
    (tmp_path / "mine/whole_network.py").write_text(NETWORK)
    (tmp_path / "mine/detectors/net.yaml").write_text("net:\n  _target_: whole_network.Network\n")
    common = ["--config-dir", "mine", "experiment=paper", "system.symbols=10", "snr_db=6"]
    steps = ["trainer.max_steps=2", "training.batch_bits=100", "training.validation_batches=1"]
    trained = ["detectors=[learned]", "detectors.learned.checkpoint=a/best.ckpt"]
    trained += ["+detectors.learned.detector._target_=whole_network.Network"]
    for command in (
        ("train", *common, "detectors=[net]", *steps, "output_dir=a"),
        ("eval", *common, *trained, "stop.max_bits=500", "output_dir=b"),
        ("inspect", *common, *trained, "bits=500", "output_dir=c"),
    ):
        code, output = run_command(*command)
        assert code == 0, output
    assert (tmp_path / "c/learned_6dB/by_iteration.csv").exists()


def test_a_loss_that_no_parameter_reaches_is_explained(tmp_path):
    detector = uwb.MrcRake()
    detector.unused = torch.nn.Parameter(torch.ones(1))
    with pytest.raises(uwb.InputError, match=r"no parameter reaches the loss.*detach"):
        fit(tmp_path, detector=detector)
