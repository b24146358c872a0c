"""`make gpu-report` keeps to its time, reports what goes wrong, and runs on a bare host."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
import torch._dynamo.exc

import thiruwb_torch as uwb
from eval.gpu import report
from eval.gpu.reporting import agreement, cuda_tests, speeds, worker
from eval.gpu.reporting.counting import Count
from eval.gpu.reporting.markdown import Report
from eval.gpu.reporting.outcome import FAILED, OUT_OF_TIME, PASSED, SKIPPED, Outcome
from eval.gpu.reporting.processes import Part, run_parts
from eval.gpu.reporting.stand_ins import lazy_loader
from tests.helpers import ROOT, budget, small_scenario, standard_error

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the report needs POSIX")

CPU = torch.device("cpu")
PREAMBLE = """
import os, pathlib, subprocess, sys, time
from eval.gpu.reporting.outcome import Outcome
folder = pathlib.Path(sys.argv[1])
"""
PASSES = "Outcome('passed').save(folder)"
IS_TIMED = """
(folder / 'ready').touch()
input()
began = time.time()
time.sleep(0.2)
Outcome('passed', f'{began} {time.time()}').save(folder)
"""
# All that the toolkit and its tests use, and that torch and Lightning do not bring.
ABSENT = """hydra omegaconf jaxtyping lazy_loader scipy matplotlib PIL tensorboard h5py
sigmf skrf reedsolo hypothesis xdist"""


def part(code, name="a part"):
    return Part(name, [sys.executable, "-c", PREAMBLE + code])


def run(parts, folder, seconds=30, at_once=4):
    run_parts(parts, folder, os.environ, seconds, at_once)
    return [one.outcome for one in parts]


def test_a_crash_is_reported_with_its_output_and_stops_no_other_part(tmp_path):
    parts = [part("print('last words', flush=True); os._exit(3)"), part(PASSES)]
    crashed, other = run(parts, tmp_path, at_once=1)
    assert (crashed.status, crashed.log, other.status) == (FAILED, "last words", PASSED)
    assert "exit code 3" in crashed.summary


def test_parts_are_timed_one_by_one_after_all_else(tmp_path):
    slow = "time.sleep(0.5); Outcome('passed', f'0 {time.time()}').save(folder)"
    outcomes = run([part(IS_TIMED), part(IS_TIMED), part(slow)], tmp_path)
    spans = sorted([float(word) for word in one.summary.split()] for one in outcomes)
    moments = [moment for span in spans for moment in span]
    assert moments == sorted(moments)


@pytest.mark.slow
def test_a_part_that_overruns_is_ended_with_its_children(tmp_path):
    child = "import pathlib, time; time.sleep(6); pathlib.Path(r'{}', 'alive').touch()"
    hangs = f"subprocess.run([sys.executable, '-c', {child.format(tmp_path)!r}])"
    hangs_in_its_turn = "(folder / 'ready').touch(); time.sleep(60)"
    parts = [part(hangs_in_its_turn), part(IS_TIMED), part(hangs), part(PASSES)]
    began = time.monotonic()
    outcomes = run(parts, tmp_path, seconds=5, at_once=1)
    assert time.monotonic() - began < 6
    statuses = [one.status for one in outcomes]
    assert statuses == [OUT_OF_TIME, PASSED, OUT_OF_TIME, OUT_OF_TIME]
    time.sleep(3)
    assert not (tmp_path / "alive").exists()


@pytest.mark.parametrize(
    ("check", "speed", "faults"),
    [
        (SKIPPED, OUT_OF_TIME, []),
        (OUT_OF_TIME, PASSED, ["check"]),
        (FAILED, FAILED, ["check", "speed"]),
    ],
)
def test_only_a_benchmark_may_run_out_of_time(check, speed, faults):
    parts = [part("", name) for name in ("host", "check", "speed")]
    for one, status in zip(parts, (PASSED, check, speed), strict=True):
        one.outcome = Outcome(status)
    found = Report(parts[0], [parts[1]], [parts[2]]).faults()
    assert [one.name for one in found] == faults


def test_a_failed_check_is_written_down_and_fails_the_command(tmp_path, monkeypatch):
    fails = "Outcome('FAILED', 'a | b').save(folder)"
    monkeypatch.setattr(report, "make_part", lambda name, _: part(fails, name))
    monkeypatch.setattr("signal.signal", lambda *_: None)
    file = tmp_path / "new" / "report.md"
    monkeypatch.setattr(sys, "argv", ["report", "--only=LLRs", f"--output={file}"])
    with pytest.raises(SystemExit) as stop:
        report.main()
    assert stop.value.code == 1
    assert r"| LLRs against the CPU | FAILED | a \| b |" in file.read_text("utf-8")


def test_the_cuda_tests_are_counted_and_the_failed_ones_named(tmp_path, monkeypatch):
    (tmp_path / "test_some.py").write_text(
        "import pytest\npytestmark = pytest.mark.cuda\n"
        "def test_good(): pass\ndef test_bad(): assert False\n"
        "def test_other(): pytest.skip('no card')\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cuda_tests, "files_with_cuda_tests", lambda: ["test_some.py"])
    summary = "1 failed, 1 passed, 1 skipped (no card): test_bad."
    assert cuda_tests.run(tmp_path) == Outcome(FAILED, summary)


def test_a_fallback_to_eager_fails_a_check_and_marks_a_speed(monkeypatch):
    def refuse(*_):
        raise torch._dynamo.exc.TorchDynamoException("no compiler")

    monkeypatch.setattr("thiruwb_torch._kernels.compiling.compiled", lambda *_: refuse)
    count = Count(small_scenario(), {"rake": uwb.MrcRake()}, [0], CPU, compile=True)
    with pytest.warns(UserWarning, match="no compiler") as caught:
        count.run(100)
    warned = [str(one.message) for one in caught]
    check = Outcome(PASSED, warnings=warned)
    speed = Outcome(PASSED, figures={"bits a second": "9"}, warnings=warned)
    worker.note_uncompiled_steps(check)
    worker.note_uncompiled_steps(speed)
    assert check.status == FAILED
    assert speed.figures == {"bits a second": "9 (not all compiled)"}


def test_the_stand_in_finds_the_names_that_lazy_loader_does():
    find, _, names = lazy_loader.attach_stub("thiruwb_torch", uwb.__file__)
    assert names == sorted(uwb.__all__)
    assert find("Scenario") is uwb.Scenario


def test_a_count_is_that_of_evaluate():
    scenario, detectors = small_scenario(), {"rake": uwb.MrcRake()}
    count = Count(scenario, detectors, [0], CPU, compile=False)
    count.run(20_000)
    row = uwb.evaluate(scenario, detectors, 0, stop=budget(20_000), device=CPU).rows[0]
    ber, error = count.ber("rake", 0)
    assert (count.bits, ber) == (row.bits, pytest.approx(row.ber))
    assert error == pytest.approx(standard_error(row), rel=0.1)


@pytest.mark.slow
def test_blocks_that_end_during_the_wait_do_not_count_as_speed():
    class Slow(uwb.MrcRake):
        def forward(self, observation):
            # It takes at least 10 µs for each bit of user 0.
            time.sleep(1e-5 * observation.shape[2] * observation.shape[3])
            return super().forward(observation)

    timing = speeds.Timing(CPU, False, 0.05, lambda: time.sleep(0.7))
    scenario = uwb.Scenario(channel=uwb.Ieee3a(1).fixed(9), score="first")
    outcome = speeds.sweep(scenario, {"slow": Slow()}, [0], timing)
    assert 0 < int(outcome.figures["bits a second"].replace(",", "")) <= 1e5


@pytest.mark.slow
def test_a_training_step_counts_every_bit_of_its_batch(monkeypatch):
    seen = []
    monkeypatch.setattr(speeds.Stopwatch, "has_enough", lambda _, bits: not seen.append(bits))
    outcome = speeds.training(speeds.Timing(CPU, False, 0, lambda: None))
    assert seen == [int(outcome.figures["packets at a time"]) * 48 * 20]


@pytest.mark.slow
def test_the_checks_notice_a_device_that_is_wrong(monkeypatch):
    def doubled(detector):
        detector.register_forward_hook(lambda *call: uwb.Detection(2 * call[2].llr[None]))
        return detector

    def noisier(scenario, detectors, snr_db, device, compile, seed=0):
        rake = uwb.Rake(25 if seed else 12)
        return Count(uwb.Scenario(rake=rake), detectors, snr_db, CPU, False, seed)

    monkeypatch.setattr(agreement, "Count", noisier)
    assert agreement.same_ber(CPU, compile=False).status == FAILED
    assert agreement.same_llrs(CPU).status == SKIPPED
    monkeypatch.setattr(agreement, "copy", type("", (), {"deepcopy": doubled}))
    assert agreement.same_llrs(CPU).status == FAILED


@pytest.mark.slow
@pytest.mark.parametrize(
    ("only", "expected"),
    [
        ("CUDA", ["| CUDA tests | skipped |", "skipped (no CUDA device)"]),
        ("eager", ["| BER against the CPU, eager | passed |", "| default sweep, eager"]),
    ],
)
def test_the_report_runs_with_only_torch_and_lightning(only, expected, tmp_path):
    # Python runs this file as it starts. Then only the report's stand-ins are found.
    (tmp_path / "sitecustomize.py").write_text(Path(__file__).with_name("bare_host.py").read_text("utf-8"))
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "ABSENT_PACKAGES": ABSENT}
    if only == "CUDA":
        environment["ABSENT_PACKAGES"] = ABSENT.replace("scipy", "")
    environment["CUDA_VISIBLE_DEVICES"] = ""
    file = tmp_path / "report.md"
    command = [sys.executable, "-m", "eval.gpu.report", "--only", only, "--output", file]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True)
    text = file.read_text("utf-8")
    assert done.returncode == 0, text
    assert OUT_OF_TIME not in text
    for words in ["sees no GPU", "| jaxtyping, lazy_loader |", *expected]:
        assert words in text
