"""A long uncompiled run says once that it would gain from compiling."""

import itertools

import pytest

from tests.helpers import traced_graphs, turbo
from tests.training.small_runs import fit
from thiruwb_torch.evaluation import compile_hint
from thiruwb_torch.evaluation.compile_hint import HINT, CompileHint

pytestmark = [
    pytest.mark.usefixtures("no_reports", "rough_bounds"),
    pytest.mark.filterwarnings("ignore:no validation beat the start"),
]


def let_each_reading_take(seconds, monkeypatch):
    clock = itertools.count(1000, seconds)
    monkeypatch.setattr(compile_hint, "monotonic", lambda: next(clock))


@pytest.mark.parametrize(
    ("first", "total", "suits", "due"),
    [
        # At 10 s a step, a minute has passed at step 6, and 18 more take three minutes.
        (0, 24, True, [6]),
        (0, 23, True, []),
        (0, 24, False, []),
        # The steps before a resumption say nothing of the pace.
        (500, 524, True, [506]),
    ],
)
def test_it_is_due_after_a_minute_with_three_to_go(monkeypatch, first, total, suits, due):
    let_each_reading_take(10, monkeypatch)
    hint = CompileHint(lambda: suits)
    said_at = []
    for step in range(first, total):
        hint.offer(step, total, lambda text, step=step: said_at.append(step))
    assert said_at == due


SWEEP = (
    "system.users=3 system.symbols=10 snr_db=[4] score=all block_packets=1 "
    "stop.precision=0 stop.max_bits=900 output_dir=out"
)


@pytest.mark.parametrize(
    ("seconds", "line", "hints"),
    [
        (200, "detectors=[amp]", 1),
        (0.01, "detectors=[amp]", 0),
        (200, "detectors=[amp] +detectors.amp.tolerance=0.1", 0),
        pytest.param(200, "detectors=[amp] compile=true", 0, marks=pytest.mark.slow),
    ],
)
def test_in_a_sweep(run_command, monkeypatch, seconds, line, hints):
    traced_graphs(monkeypatch)
    let_each_reading_take(seconds, monkeypatch)
    code, output = run_command("eval", *SWEEP.split(), *line.split())
    assert (code, output.count(HINT)) == (0, hints), output


@pytest.mark.parametrize(("tolerance", "hints"), [(None, 1), (0.1, 0)])
def test_above_the_bar_of_training(tmp_path, monkeypatch, capsys, tolerance, hints):
    let_each_reading_take(12, monkeypatch)
    detector = turbo(learn=True, tolerance=tolerance)
    fit(tmp_path, detector=detector, trainer={"max_steps": 22, "enable_progress_bar": True})
    assert capsys.readouterr().err.count(HINT) == hints


@pytest.mark.slow
@pytest.mark.parametrize(("compile", "hints"), [("false", 1), ("true", 0)])
def test_in_the_log_of_training(run_command, monkeypatch, compile, hints):
    traced_graphs(monkeypatch)
    let_each_reading_take(200, monkeypatch)
    line = (
        "system.users=4 system.symbols=5 training.batch_bits=100 training.views=false "
        "training.validation_batches=1 training.validate_every=5 trainer.max_steps=20 "
        f"detectors=[amp] detectors.amp.iterations=2 compile={compile} output_dir=out"
    )
    code, output = run_command("train", *line.split())
    assert (code, output.count(HINT)) == (0, hints), output
