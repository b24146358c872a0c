import contextlib
import errno
import math
import os
import signal

import numpy as np
import pytest

import thiruwb_torch as uwb
from tests.expected import untrained_weights
from tests.helpers import counts, read_csv, small_scenario, turbo
from thiruwb_torch._support.files.storage import locked_folder
from thiruwb_torch.evaluation import blocks
from thiruwb_torch.evaluation.routes import EverySymbol
from thiruwb_torch.sweeps.screening.route import Screened

FINE = uwb.Stop(0.08, 30_000)


@pytest.fixture(autouse=True)
def no_plots(request, monkeypatch):
    if "ctrl_c" not in request.node.name:
        monkeypatch.setattr("thiruwb_torch.sweeps.run.write_sweep_reports", lambda *_: None)


def run(folder=None, stop=FINE, scenario=None, detector=None, **options):
    detectors = {"sic": detector or turbo()}
    return uwb.evaluate(
        scenario or small_scenario(), detectors, [0, 6, 12], stop=stop, block_packets=100, output_dir=folder, **options
    )


@pytest.mark.parametrize("coarse", [uwb.Stop(0.08, 1000), uwb.Stop(0.3, 30_000), FINE])
def test_a_finished_run_is_extended(coarse, tmp_path):
    run(tmp_path, coarse)
    assert run(tmp_path).rows == run().rows == uwb.load_results(tmp_path).rows


def test_ctrl_c_leaves_results_and_the_run_carries_on(tmp_path):
    def press(finished, points, bits):
        if bits > 2000:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(uwb.Interrupted) as interrupted:
        run(tmp_path, progress=press)
    assert interrupted.value.results.curve("sic")[-1].stop_reason == "interrupted"
    assert "interrupted" in {row["stop_reason"] for row in read_csv(tmp_path / "results.csv")}
    assert (tmp_path / "ber.png").stat().st_size
    resumed_at = []
    assert counts(run(tmp_path, progress=lambda *state: resumed_at.append(state[2]))) == counts(run())
    assert resumed_at[0] > 2000


@pytest.mark.parametrize("handler", [signal.SIG_DFL, signal.SIG_IGN, lambda *_: None])
def test_sigterm_ends_a_sweep_unless_a_launcher_has_claimed_it(handler):
    before = signal.signal(signal.SIGTERM, handler)
    try:
        with pytest.raises(uwb.Interrupted) if handler == signal.SIG_DFL else contextlib.nullcontext():
            assert counts(run(progress=lambda *_: signal.raise_signal(signal.SIGTERM))) == counts(run())
        assert signal.getsignal(signal.SIGTERM) == handler
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_full_disk_keeps_the_last_state(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    run(tmp_path, uwb.Stop(0.08, 1000))
    before = (tmp_path / "state.json").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"No space left.*state\.json"):
            run(tmp_path)
    assert (tmp_path / "state.json").read_bytes() == before
    assert not list(tmp_path.glob("*.partial"))
    assert counts(run(tmp_path)) == counts(run())


@untrained_weights
def test_another_run_is_refused_by_its_difference(tmp_path):
    learning = turbo(learn=True)
    run(tmp_path, uwb.Stop(0, 300), detector=learning)
    before = (tmp_path / "results.json").read_bytes()
    for change, message in [
        ({"scenario": small_scenario(users=4)}, "system.users was 3 and is now 4"),
        ({"scenario": small_scenario(complex_taps=True)}, "channel.responses was"),
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"detector": turbo("sic_true", learn=True)}, "true_variance was False"),
    ]:
        with pytest.raises(uwb.InputError, match=message):
            run(tmp_path, **{"detector": learning, **change})
    learning.schedule.scale.data += 0.1
    with pytest.raises(uwb.InputError, match=r"schedule\.scale was"):
        run(tmp_path, detector=learning)
    assert (tmp_path / "results.json").read_bytes() == before


@pytest.mark.parametrize(("name", "message"), [("results.csv", "already holds"), ("state.json", "damaged")])
def test_files_that_are_not_this_runs_are_left_alone(name, message, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(uwb.InputError, match=message):
        run(tmp_path)
    assert (tmp_path / name).read_text() == "mine"


def test_numpy_and_infinite_settings_are_recorded(tmp_path):
    detector = turbo()
    detector.pulse_detector.clip = math.inf
    for _ in range(2):
        run(tmp_path, uwb.Stop(np.float32(0.5), 300), small_scenario(interferer_db=np.float32(3)), detector)
    with pytest.raises(uwb.InputError, match=r"interferer_db was 3\.0 and is now 4"):
        run(tmp_path, FINE, small_scenario(interferer_db=np.int64(4)), detector)


def test_two_runs_cannot_share_a_folder(tmp_path):
    with locked_folder(tmp_path), pytest.raises(uwb.InputError, match="in use by another run"):
        run(tmp_path)


def make_default_blocks_small(monkeypatch):
    for module in ("block_sizes", "sweep_checks"):
        monkeypatch.setattr(f"thiruwb_torch.evaluation.{module}.default_block_packets", lambda *_: 100)


@pytest.mark.parametrize(("max_delay", "compile", "together"), [(0, False, 2), (20, False, 2), (0, True, 4)])
@pytest.mark.parametrize("first_bits", [None, 700, 2000])
def test_blocks_that_run_together_give_the_counts_of_single_ones(
    first_bits, max_delay, compile, together, tmp_path, monkeypatch
):
    """A block has 300 bits. The first run ends inside the first block of a pair, and the whole inside the second."""

    def sweep(bits, folder=None, compile=False):
        scenario, stop = small_scenario(chips_per_frame=13, max_delay=max_delay), uwb.Stop(0.2, bits)
        return uwb.evaluate(scenario, {"sic": turbo()}, [0, 6, 12], stop=stop, output_dir=folder, compile=compile)

    monkeypatch.setattr("thiruwb_torch._kernels.compiling.compiled", lambda step, _: step)
    monkeypatch.setattr("thiruwb_torch.sweeps.screening.bounds.pays", lambda *_: compile)
    make_default_blocks_small(monkeypatch)
    route = Screened if compile else EverySymbol
    sizes, detect = [], route.errors
    monkeypatch.setattr(route, "errors", lambda *given: sizes.append(len(given[1].keys)) or detect(*given))
    if first_bits:
        sweep(first_bits, tmp_path)
    grouped = sweep(4000, tmp_path, compile)
    assert max(sizes) == 100 * together
    monkeypatch.setattr("thiruwb_torch.evaluation.blocks.blocks_at_once", lambda *_: 1)
    assert grouped.rows == sweep(4000).rows


@pytest.mark.parametrize("compile", [False, True])
def test_a_refusal_counts_only_if_the_run_reaches_its_block(compile, monkeypatch):
    def draw(route, index, packets):
        if index:
            raise uwb.InputError("a later block")
        return first_draw(route, index, packets)

    first_draw = blocks.seed_block
    monkeypatch.setattr(blocks, "seed_block", draw)
    make_default_blocks_small(monkeypatch)
    monkeypatch.setattr("thiruwb_torch._kernels.compiling.compiled", lambda step, _: step)
    results = uwb.evaluate(small_scenario(), {"sic": turbo()}, -10, stop=uwb.Stop(0.5, 4000), compile=compile)
    assert results.rows[0].bits == 300
    with pytest.raises(uwb.InputError, match="a later block"):
        uwb.evaluate(small_scenario(), {"sic": turbo()}, -10, stop=uwb.Stop(0, 4000), compile=compile)
