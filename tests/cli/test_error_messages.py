"""Numbers in YAML, failed jobs, clashing labels and a full disk."""

import errno
import threading
from pathlib import Path

import pytest

import thiruwb_torch as uwb
from tests.helpers import budget, small_scenario

TINY = ["system.symbols=20", "snr_db=4", "stop.max_bits=40", "detectors=[rake]", "output_dir=out"]


def with_experiment(run_command, tmp_path, text):
    (tmp_path / "mine/experiment").mkdir(parents=True)
    (tmp_path / "mine/experiment/a.yaml").write_text(f"# @package _global_\n{text}\n")
    return run_command("eval", "--config-dir", "mine", "experiment=a", "fec=convolutional", *TINY)


@pytest.mark.usefixtures("no_reports")
def test_leading_zeros_are_not_octal(run_command, tmp_path):
    text = "seed: 010  # 010\nfec:\n  polynomials: [015, 017]\ndetectors: {rake: {label: 007}}\nsystem: {users: 08}"
    code, output = with_experiment(run_command, tmp_path, text)
    assert code == 0, output
    found = uwb.load_results(tmp_path / "out").config["resolved"]
    assert (found["seed"], found["fec"]["polynomials"], found["system"]["users"]) == (10, ["15", "17"], 8)
    assert "007" in found["labels"]


def test_a_polynomial_in_another_base_is_refused(run_command, tmp_path):
    code, output = with_experiment(run_command, tmp_path, "fec:\n  polynomials:\n    - 0xD\n    - 0b1111")
    assert (code, "octal numbers" in output) == (2, True)


@pytest.mark.usefixtures("no_reports")
def test_a_multirun_names_every_job_that_failed(run_command, tmp_path):
    code, output = run_command("eval", "--multirun", *TINY, "rake.fingers=99,5,0")
    errors = [line for line in output.splitlines() if line.startswith("error:")]
    assert (code, [line.split()[2] for line in errors]) == (2, ["0", "2"])
    assert ("exceeds the channel's" in errors[0], "whole number" in errors[1]) == (True, True)
    assert {path.parent.name for path in tmp_path.glob("out/*/*")} == {"1"}


def test_the_columns_of_ber_dat_are_distinct(run_command, tmp_path):
    detectors = {label: uwb.MrcRake() for label in ("sic", "sic low", "a high", "a")}
    uwb.evaluate(small_scenario(), detectors, 4, stop=budget(30), output_dir=tmp_path / "run")
    assert run_command("plot", "runs=run", "output_dir=out")[0] == 0
    names = (tmp_path / "out/ber.dat").read_text().splitlines()[0].split()
    assert len(set(names)) == len(names) == 1 + 3 * 5


@pytest.mark.parametrize("command", ["eval", "inspect", "train"])
def test_a_disk_that_fills_under_tensorboard_is_one_plain_error(command, run_command, monkeypatch):
    def opened(path, *args, **options):
        if "tfevents" in path.name and path.exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        return path_open(path, *args, **options)

    path_open, crashes = Path.open, []
    monkeypatch.setattr(Path, "open", opened)
    monkeypatch.setattr(threading, "excepthook", crashes.append)
    own = {"eval": "stop.max_bits=40", "inspect": "bits=40", "train": "trainer.max_steps=1"}[command]
    code, output = run_command(command, "system.symbols=4", "system.users=2", "snr_db=4", "detectors=[sic]", own)
    assert (code, crashes) == (2, [])
    assert "Free some space" in output.splitlines()[-1]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("first=amp", "add amp to detectors=[…] and write 'detectors.search.first=${detectors.amp}'"),
        ("first=3", "write 'detectors.search.first=${detectors.sic}'"),
        ("first=${detectors.sic}", "first refers to detectors.sic, which is not listed; add sic to detectors=[…]"),
        ("first=${detectors.sick}", "first refers to detectors.sick, which is not a setting"),
        ("checkpoint=learned_amp", "detectors.search.first is not like the one in checkpoint"),
        ("first={_target_:thiruwb_torch.Amp,checkpoint:learned_amp}", "detectors.search.first is not like the one"),
    ],
)
def test_a_wrong_first_detector_gets_advice_for_the_command_line(setting, message, run_command):
    code, output = run_command("eval", "detectors=[search]", f"detectors.search.{setting}", "output_dir=out")
    assert code == 2
    assert message in output
