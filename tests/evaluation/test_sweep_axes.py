"""Sweeps along other settings, SNR as people write it, and folders that grow."""

import signal
from dataclasses import replace

import pytest

import thiruwb_torch as uwb
from tests.helpers import budget, counts, read_csv, small_scenario, turbo

STOP = uwb.Stop(0.1, 6000)
TINY = ["system.symbols=10", "stop.max_bits=500", "stop.precision=0", "detectors=[sic]", "output_dir=out"]


def sweep(labels, points, folder=None, **options):
    made = {"rake": uwb.MrcRake, "lmmse": uwb.Lmmse}
    detectors = {label: made.get(label, turbo)() for label in labels}
    return uwb.evaluate(small_scenario(), detectors, points, stop=STOP, block_packets=200, output_dir=folder, **options)


def varied(key, values, folder=None, **options):
    detectors = {"sic": turbo(), "strongest": turbo("strongest")}
    options |= {"stop": budget(1200), "block_packets": 100, "output_dir": folder}
    return uwb.vary(small_scenario(), detectors, 6, key=key, values=values, **options)


@pytest.fixture
def computed(monkeypatch):
    from thiruwb_torch.evaluation.blocks import BlockRunner

    points, call = set(), BlockRunner.__call__

    def watched(self, index, asked, *rest):
        points.update(asked)
        return call(self, index, asked, *rest)

    monkeypatch.setattr(BlockRunner, "__call__", watched)
    return points


@pytest.mark.usefixtures("no_reports")
def test_a_grown_sweep_computes_only_what_is_new(tmp_path, computed):
    sweep(["sic"], [4], tmp_path)
    computed.clear()
    grown = sweep(["sic", "lmmse"], [0, 4], tmp_path)
    assert computed == {("sic", 0), ("lmmse", 0), ("lmmse", 4)}
    assert grown.rows == sweep(["sic", "lmmse"], [0, 4]).rows


@pytest.mark.usefixtures("no_reports")
def test_a_new_label_and_a_shorter_list_lose_nothing(tmp_path, computed):
    first = sweep(["sic", "rake"], [0, 4], tmp_path)
    computed.clear()
    assert sweep(["Proposed"], [4], tmp_path).curve("Proposed")[-1].errors == first.curve("sic")[-1].errors
    assert counts(sweep(["sic", "rake"], [0, 4], tmp_path)) == counts(first)
    assert not computed


@pytest.mark.parametrize(
    ("text", "points"), [("0:2:6", [0, 2, 4, 6]), ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]), ("-2:3:3", [-2, 1])]
)
def test_a_range_holds_its_end(text, points):
    assert [row.snr_db for row in sweep(["rake"], text).curve("rake")] == points


@pytest.mark.parametrize("text", ["0:0:4", "4:1:0", "0:a:4", "0:1e-9:4"])
def test_a_wrong_range_is_refused(text):
    with pytest.raises(uwb.InputError, match="snr_db"):
        sweep(["rake"], text)


def test_ebn0_is_three_decibels_below_the_snr(run_command, tmp_path):
    code, output = run_command("eval", *TINY, "ebn0_db=1:3:4", "channel=flat", "rake.fingers=1")
    assert code == 0, output
    bound = [row for row in read_csv(tmp_path / "out/results.csv") if row["detector"] == "single_user"]
    assert [float(row["ebn0_db"]) for row in bound] == [1, 4]
    assert (float(bound[1]["snr_db"]), float(bound[1]["ber"])) == pytest.approx((7.0103, 0.0125008), rel=1e-4)
    assert "N_0" in uwb.plot_ber(tmp_path / "out").axes[0].get_xlabel()
    assert run_command("eval", *TINY, "ebn0_db=1", "snr_db=4")[0] == 2


def test_each_value_has_the_counts_of_its_own_sweep():
    base, options = small_scenario(), {"stop": budget(1200), "block_packets": 100}
    cases = {
        "system.users": (replace(base, system=replace(base.system, users=1)), turbo("strongest")),
        "rake.fingers": (replace(base, rake=uwb.Rake(1)), turbo("strongest")),
        "estimation_error_db": (replace(base, estimation_error_db=1), turbo("strongest")),
        "iterations": (base, turbo("strongest", 1)),
    }
    for key, (scenario, detector) in cases.items():
        expected = counts(uwb.evaluate(scenario, {"strongest": detector}, 6, **options))
        assert expected.items() <= counts(varied(key, [2, 1]).at(1)).items(), key
    errors = [row.errors for row in varied("detectors.strongest.strongest", "0:2:2").curve("strongest")]
    assert errors[0] > errors[1]


@pytest.mark.parametrize(
    ("key", "values", "message"),
    [
        ("rake.fingers", [1, 5], "at rake.fingers=5"),
        ("system.users", [2, 2.5], "whole number"),
        ("system.user", [2], "no setting"),
        ("system.guard", [0, 1], "not a number"),
        ("detectors.other.damping", [0], "no listed detector"),
    ],
)
def test_all_values_are_checked_before_any_is_run(key, values, message, tmp_path):
    with pytest.raises(uwb.InputError, match=message):
        varied(key, values, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.usefixtures("no_reports")
def test_a_varied_sweep_resumes_and_grows(tmp_path):
    def press(finished, points, bits):
        if finished >= 2 and bits < 1200:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(uwb.Interrupted):
        varied("system.users", [2, 4], tmp_path, progress=press)
    assert varied("system.users", [2, 3, 4], tmp_path).rows == varied("system.users", [2, 3, 4]).rows
    assert uwb.load_results(tmp_path).values == [2, 3, 4]
    for other in (lambda: varied("rake.fingers", [1], tmp_path), lambda: sweep(["sic"], 6, tmp_path)):
        with pytest.raises(uwb.InputError, match="output_dir"):
            other()


@pytest.mark.rendered
def test_the_command_gives_one_table_and_one_plot(run_command, tmp_path):
    code, output = run_command("eval", *TINY, "snr_db=4", "vary.key=system.users", "vary.values=[2,4]")
    assert code == 0, output
    rows = read_csv(tmp_path / "out/results.csv")
    assert [row["system.users"] for row in rows if row["detector"] == "single_user"] == ["2", "4"]
    assert uwb.plot_ber(tmp_path / "out").axes[0].get_xlabel() == "users"
    code, output = run_command("eval", *TINY, "vary.key=system.user", "vary.values=[2]")
    assert (code, "system.users" in output) == (2, True)
