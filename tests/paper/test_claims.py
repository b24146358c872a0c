import json
import math

import numpy as np
import pytest

import thiruwb_torch as uwb
from tests.helpers import DATA, SIGMAS, budget, read_csv, standard_error, turbo
from thiruwb_torch.evaluation.paired import Measured
from thiruwb_torch.paper.claims import Check, judge_claims

DETECTORS = {
    "rake": uwb.MrcRake(),
    "sic": turbo(),
    "exact": turbo("exact"),
    **{f"gaussian_{t}db": uwb.TurboDetector(uwb.GaussianApproximation(threshold_db=t)) for t in (10, 0, -10)},
}


def claims_in(folder):
    return {claim["number"]: claim for claim in json.loads((folder / "claims.json").read_text())}


def test_the_main_claims_hold_in_a_small_run():
    # At BER 1e-3 a margin of 0.2 dB is 19 % of the errors, so about a thousand of them decide it.
    detectors = {"rake": DETECTORS["rake"], "sic": DETECTORS["sic"], "gaussian": DETECTORS["gaussian_10db"]}
    results = uwb.evaluate(uwb.Scenario(channel=uwb.Ieee3a().fixed(100)), detectors, [8, 10], stop=uwb.Stop(0.06))
    assert {claim["number"]: claim["holds"] for claim in judge_claims({"figure5": results})} == {
        2: True,
        3: True,
        4: True,
    }


@pytest.mark.slow
def test_all_figures_come_with_their_numbers(run_command, tmp_path, monkeypatch):
    # A sweep's own reports are tested elsewhere, and drawing them is most of this run.
    monkeypatch.setattr("thiruwb_torch.sweeps.run.write_sweep_reports", lambda *_: None)
    monkeypatch.setattr("thiruwb_torch.paper.collisions._PACKETS_AT_ONCE", 128)
    code, output = run_command("paper", "quality=quick", "stop.max_bits=400", "system.symbols=4", "output_dir=out")
    assert code == 0, output
    for name in (*(f"figure{n}" for n in range(2, 9)), "cm3", "asynchronous"):
        assert (tmp_path / f"out/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (tmp_path / f"out/{name}.png").stat().st_size
        assert read_csv(tmp_path / f"out/{name}.csv")
    claims = claims_in(tmp_path / "out")
    assert (len(claims), claims[1]["verdict"], claims[3]["verdict"], claims[3]["holds"]) == (
        9,
        "holds",
        "undecided",
        False,
    )
    cost = [float(row["multiplications"]) for row in read_csv(tmp_path / "out/figure7.csv") if row["detector"] == "sic"]
    # Four others, each of which overlaps at about 49 of 210 lags.
    assert cost == pytest.approx([n * 5 * (2 + 3 * 4 * 49 / 210) for n in (1, 2, 3)], rel=0.1)
    assert (
        "system.users was 5 and is now 4"
        in run_command("paper", "experiment=figure5", "system.users=4", "output_dir=out")[1]
    )


@pytest.mark.parametrize(
    ("value", "verdict"),
    [(0.0, "holds"), (0.19, "undecided"), (0.21, "undecided"), (0.5, "fails"), (math.nan, "undecided")],
)
def test_a_verdict_needs_the_whole_interval(value, verdict):
    measured = Measured(value + np.array([0, *16 * [0.004, -0.004]]))
    assert Check("loss", measured, below=0.2).verdict == verdict
    assert Check("gain", Measured(-measured.values), above=-0.2).verdict == verdict


def assert_agrees_with_reference(channel, name, fingers, snr_db, bits, set_spread):
    """`set_spread` allows for the reference's channels being another 1000 draws than ours."""
    reference = [
        row
        for row in read_csv(DATA / "reference_ber.csv")
        if (row["channel"], int(row["fingers"])) == (name, fingers) and float(row["snr_db"]) in snr_db
    ]
    detectors = {row["detector"]: DETECTORS[row["detector"]] for row in reference if row["bits"]}
    scenario = uwb.Scenario(system=uwb.System(symbols=50), channel=channel, rake=uwb.Rake(fingers))
    results = uwb.evaluate(scenario, detectors, snr_db, stop=budget(bits))
    assert len(reference) >= 6
    for expected in reference:
        row = results.curve(expected["detector"], int(expected["iteration"]))[snr_db.index(float(expected["snr_db"]))]
        if row.bits:
            # The reference's errors are taken to cluster as ours do.
            error = standard_error(row) * math.sqrt(
                1 + row.bits / int(expected["bits"]) + set_spread * row.packets / 1000
            )
            assert abs(row.ber - float(expected["ber"])) < SIGMAS * error, (row, expected)
        elif not set_spread:
            assert row.ber == pytest.approx(float(expected["ber"]), rel=0.005)


def test_our_cm1_gives_the_reference_ber():
    assert_agrees_with_reference(uwb.Ieee3a(1), "cm1", 25, [4, 8], 100_000, set_spread=1)


@pytest.mark.reference_data
@pytest.mark.parametrize(("name", "fingers"), [("cm1", 25), ("cm1", 5), ("cm3", 25)])
def test_the_reference_taps_give_the_reference_ber(name, fingers, reference_data):
    channel = uwb.load_channel(reference_data / f"{name}_taps.npy")
    assert_agrees_with_reference(channel, name, fingers, [4, 8, 10, 12], 400_000, set_spread=0)


@pytest.mark.reference_data
@pytest.mark.parametrize(("path", "count"), [("dw1000_taps.npy", 288), ("dw1000", 50), ("dw1000/1*.log", 50)])
def test_measured_channels_come_near_their_bound(path, count, reference_data, run_command, tmp_path):
    code, output = run_command(
        "eval", "channel=file", f"channel.path='{reference_data / path}'", "snr_db=8", "output_dir=out"
    )
    assert (code, f"read {count} complex responses" in output) == (0, True), output
    results = uwb.load_results(tmp_path / "out")
    (sic,), (bound,), (rake,) = (results.curve(label) for label in ("sic", "single_user", "rake"))
    assert abs(sic.ber - bound.ber) < SIGMAS * standard_error(sic)
    assert sic.ber_high < rake.ber_low
