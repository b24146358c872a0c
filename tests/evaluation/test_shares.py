"""The shares that a detector reports, as a sweep averages and keeps them."""

import json
from dataclasses import replace

import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import budget, counts, read_csv, seeded, small_scenario, turbo

pytestmark = pytest.mark.usefixtures("rough_bounds")


class Reporting(uwb.MrcRake):
    """Reports how many of user 0's LLRs are small, and a share that follows the SNR."""

    share_names = ("small", "noise")

    def forward(self, observation):
        detection = super().forward(observation)
        small = (detection.llr[:, 0].abs() < 2).float().mean(1)
        # Not in the order of the names.
        return replace(detection, shares={"noise": observation.chip_noise_variance / 4, "small": small})


class Giving(uwb.MrcRake):
    def __init__(self, names, shares):
        super().__init__()
        self.share_names = names
        self.shares = shares

    def forward(self, observation):
        return replace(super().forward(observation), shares=self.shares(observation.shape[2]))


def shares_of(results, label="own"):
    return [row.shares for row in results.curve(label)]


@pytest.mark.parametrize("score", ["first", "all"])
def test_each_point_has_the_mean_over_its_own_packets(score):
    seen = []
    own = Reporting()
    own.register_forward_hook(lambda _, __, detection: seen.append(detection.shares))
    scenario = small_scenario(score=score)
    bits = 70 * 3 * (1 if score == "first" else 3)
    results = uwb.evaluate(scenario, {"own": own}, 0, stop=budget(bits), block_packets=70)
    (shares,) = shares_of(results)
    assert list(shares) == ["small", "noise"]
    assert len(seen[-1]["small"]) == 70
    assert shares == pytest.approx({"small": float(seen[-1]["small"].mean()), "noise": 0.25})


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        (small_scenario(), {}),
        (small_scenario(), {"estimator": "importance"}),
        (replace(small_scenario(pilots=8, symbols=11), estimation="pilots"), {}),
        (replace(small_scenario(symbols=20), fec=uwb.Convolutional(20)), {}),
    ],
)
def test_shares_change_no_count_and_stay_with_their_detector(scenario, options):
    def run(own):
        detectors = {"sic": turbo(), "own": own, "rake": uwb.MrcRake()}
        return uwb.evaluate(scenario, detectors, [0, 10], stop=budget(300), matched_filter=True, **options)

    results, plain = run(Reporting()), run(uwb.MrcRake())
    assert [replace(row, shares=None) for row in results.rows] == list(plain.rows)
    assert {row.detector for row in results.rows if row.shares} == {"own"}
    noise = [shares["noise"] for shares in shares_of(results)]
    assert noise == pytest.approx([0.25, 0.025], rel=0.5 if scenario.system.pilots else 1e-6)


def test_a_loop_with_a_decoder_in_it_reports_its_shares():
    scenario = replace(small_scenario(symbols=20), fec=uwb.Convolutional(20))
    search = uwb.Search(width=16)
    (shares,) = shares_of(uwb.evaluate(scenario, {"own": search}, -3, stop=budget(100)))
    assert tuple(shares) == search.share_names
    assert shares["width 16"] > 0


def test_a_resumed_sweep_has_the_shares_of_an_unbroken_one(tmp_path):
    def run(detectors, bits, folder=None):
        return uwb.evaluate(small_scenario(), detectors, 2, stop=budget(bits), block_packets=16, output_dir=folder)

    search = uwb.Search(width=16)
    early = run({"earlier": search}, 100, tmp_path)
    assert shares_of(run({"rake": uwb.MrcRake()}, 100, tmp_path), "earlier") == shares_of(early, "earlier")
    resumed, unbroken = run({"own": search}, 400, tmp_path), run({"own": search}, 400)
    assert shares_of(resumed)[0] == pytest.approx(shares_of(unbroken)[0], rel=1e-12)
    assert shares_of(resumed) != shares_of(early, "earlier")
    assert counts(unbroken).items() <= counts(resumed).items()

    assert uwb.load_results(tmp_path) == resumed
    assert json.loads((tmp_path / "results.json").read_text())["format_version"] == 4
    by_label = {line["detector"]: line["share_width 16"] for line in read_csv(tmp_path / "results.csv")}
    assert (float(by_label["own"]), by_label["rake"]) == (shares_of(resumed)[0]["width 16"], "")


def test_varied_and_averaged_results_keep_the_shares():
    options = {"key": "system.users", "values": [1, 3], "stop": budget(150)}
    runs = [uwb.vary(small_scenario(), {"own": Reporting()}, 0, seed=seed, **options) for seed in (0, 1)]
    first, second, mean = (shares_of(one.at(3))[0]["small"] for one in (*runs, uwb.average(runs)))
    assert first != second
    assert mean == pytest.approx((first + second) / 2)
    assert f"own at 0 dB, system.users=3, shares of symbols: small {100 * first:.0f} %, noise 25 %" in repr(runs[0])


def test_fixed_data_weighs_each_piece_by_its_symbols():
    items, small = [], []
    for symbols, snr_db in ((2, -5), (30, 10)):
        packets = uwb.simulate(small_scenario(symbols=symbols), 4, seeded())
        items.append((packets.observe(snr_db), packets.message))
        small.append(uwb.MrcRake()(items[-1][0]).llr[:, 0].abs().flatten() < 2)
    (shares,) = shares_of(uwb.evaluate_data(uwb.FixedData(items), {"own": Reporting()}))
    assert shares["small"] == pytest.approx(float(torch.cat(small).float().mean()))


@pytest.mark.parametrize(
    ("names", "shares", "message"),
    [
        (("a",), lambda batch: {}, r"Giving returned the shares \[\], but its share_names are \['a'\]"),
        ((), lambda batch: {"a": torch.zeros(batch)}, r"the shares \['a'\], but its share_names are \[\]"),
        ("ab", lambda batch: {"ab": torch.zeros(batch)}, "share_names must be a tuple of distinct names"),
        (("a", "a"), lambda batch: {"a": torch.zeros(batch)}, "share_names must be a tuple of distinct names"),
        (("a",), lambda batch: ["a"], "must be a dict"),
        (("a",), lambda batch: {"a": 0.5}, "the share 'a' of Giving must be a torch.Tensor"),
        (("a",), lambda batch: {"a": torch.zeros(batch, 1)}, r"the share 'a' of Giving must have shape \[batch="),
        (("a",), lambda batch: {"a": torch.full((batch,), 7)}, "'own' gave 7 as its share 'a'"),
        (("a",), lambda batch: {"a": torch.full((batch,), torch.nan)}, "'own' gave nan as its share 'a'"),
    ],
)
def test_faulty_shares_are_refused(names, shares, message):
    with pytest.raises(uwb.InputError, match=message):
        uwb.evaluate(small_scenario(), {"own": Giving(names, shares)}, 0, stop=budget(30))


def test_the_command_prints_the_shares(run_command):
    line = "detectors=[search] detectors.search.width=16 system.symbols=10 stop.max_bits=200 snr_db=0 output_dir=out"
    code, output = run_command("eval", *line.split())
    assert code == 0
    assert "search at 0 dB, shares of symbols: width 16 " in output


def test_a_comparison_keeps_a_detector_with_shares_in_its_folder(tmp_path):
    found = uwb.compare({"own": Reporting()}, scenarios="paper", output_dir=tmp_path).row("paper", "own")
    kept = uwb.compare({}, scenarios="paper", output_dir=tmp_path).row("paper", "own")
    assert (kept.verdict, kept.errors) == ("worse", found.errors)
