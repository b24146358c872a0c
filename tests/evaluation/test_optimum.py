"""The estimated optimum in sweeps: its counts, its labels, and where it is refused."""

import itertools
import math
from dataclasses import replace

import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import (
    SIGMAS,
    bit_matrix,
    budget,
    counts,
    flat_scenario,
    read_csv,
    real_rows,
    seeded,
    small_link,
    small_scenario,
    standard_error,
)
from tests.search.enumeration import errors, gaussian_model, likeliest_word
from thiruwb_torch.reports.sweep_files import loss_rows
from thiruwb_torch.training import train

pytestmark = pytest.mark.usefixtures("rough_bounds")
OVERLOADED = flat_scenario("all", users=24, frames_per_symbol=3, chips_per_frame=7, symbols=10)


class Enumeration(uwb.Detector):
    """Maximum likelihood over whole packets, from the chips and a list of all words."""

    def forward(self, observation):
        link, received = observation.link, observation.received()
        link = link.to(torch.float64)
        words = torch.tensor(list(itertools.product([1.0, -1.0], repeat=link.users * link.symbols))).double()
        best = []
        for packet, chips in enumerate(received):
            signals = real_rows(bit_matrix(link, packet)) @ words.T
            best.append(words[(real_rows(chips)[:, None] - signals).square().sum(0).argmin()])
        return uwb.Detection(torch.stack(best).view(1, -1, link.users, link.symbols).float())


def errors_of(results, label):
    return [row.errors for row in results.curve(label)]


@pytest.mark.parametrize(
    ("timing", "complex_taps", "score"),
    [
        ("guard", False, "all"),
        ("guard", True, "first"),
        ("delays", False, "first"),
        ("delays", True, "all"),
        ("inter_frame", False, "all"),
        ("cdma", True, "all"),
    ],
)
def test_it_counts_the_errors_of_enumeration(timing, complex_taps, score):
    scenario = small_scenario(timing, complex_taps, score, interferer_db=0)
    curves = {"all words": Enumeration(), "ml": uwb.EstimatedOptimum()}
    results = uwb.evaluate(scenario, curves, [0, 5], stop=budget(900))
    assert errors_of(results, "ml") == errors_of(results, "all words")
    assert min(errors_of(results, "ml")) > 10
    assert [row.shares["unsettled"] for row in results.curve("ml")] == [0, 0]


def test_on_fixed_data_and_in_a_plain_call_it_finds_the_likeliest_words():
    observation, bits, model = gaussian_model(samples=6, users=8, variance=0.1)
    likeliest = likeliest_word(*model)
    assert torch.equal(uwb.EstimatedOptimum()(observation, sent=bits).llr, likeliest)
    results = uwb.evaluate_data(uwb.FixedData((observation, bits)), {"ml": uwb.EstimatedOptimum()})
    assert errors_of(results, "ml") == [errors(likeliest, bits)] != [0]
    assert "ml (estimate)" in repr(results)


@pytest.mark.parametrize(
    ("changes", "advantage"),
    [
        ({"estimation_error_db": 0}, "true taps"),
        ({"estimation": "pilots"}, "true taps"),
        ({"estimation": "turbo"}, "true taps"),
        ({"impairments": [uwb.HiddenUsers(3, 10)]}, "Gaussian noise alone"),
    ],
)
def test_it_has_the_true_taps_and_no_impairments_and_says_so(changes, advantage):
    def run(scenario):
        curves = {"amp": uwb.Amp(4), "ml": uwb.EstimatedOptimum()}
        return uwb.evaluate(scenario, curves, 5, stop=budget(9000))

    ideal = small_scenario(score="all", symbols=7, pilots=4)
    results, expected = run(replace(ideal, **changes)), run(ideal)
    (amp,), (ml,), (ideal_ml,) = results.curve("amp"), results.curve("ml"), expected.curve("ml")
    margin = SIGMAS * math.hypot(standard_error(ml), standard_error(ideal_ml))
    assert abs(ml.ber - ideal_ml.ber) < margin < amp.ber - ideal_ml.ber
    assert f"It is given {advantage}." in repr(results)
    assert "It is given" not in repr(expected)
    assert f"ml (estimated optimum, {advantage})" in legend_of(uwb.plot_ber(results))


@pytest.mark.parametrize("estimation_error_db", [None, -10])
def test_importance_sampling_agrees_with_counting(estimation_error_db):
    scenario = small_scenario(symbols=10, estimation_error_db=estimation_error_db)
    counted, weighted = (
        uwb.evaluate(scenario, {"ml": uwb.EstimatedOptimum()}, 7, stop=budget(30_000), estimator=estimator).rows[0]
        for estimator in ("counting", "importance")
    )
    margin = SIGMAS * math.hypot(standard_error(counted), standard_error(weighted))
    assert abs(counted.ber - weighted.ber) < margin < counted.ber / 2


def legend_of(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_a_search_that_runs_out_of_budget_says_so_at_that_point(tmp_path):
    curves = {"amp": uwb.Amp(1), "narrow": uwb.EstimatedOptimum(width=1)}
    uwb.evaluate(OVERLOADED, curves, [4, 40], stop=budget(2400), output_dir=tmp_path)
    # The folder keeps what it knows of a curve that a later run leaves out.
    uwb.evaluate(OVERLOADED, {"amp": uwb.Amp(1)}, [4, 40], stop=budget(2400), output_dir=tmp_path)
    stored = uwb.load_results(tmp_path)
    noisy, clean = (row.shares["unsettled"] for row in stored.curve("narrow"))
    assert noisy > 0.1 > clean
    assert stored.optima == ["narrow"]
    assert not stored.is_bound("narrow")

    without_doubt = replace(stored, rows=tuple(replace(row, shares={"unsettled": 0.0}) for row in stored.rows))
    assert "*" not in repr(without_doubt)
    assert f"unsettled {100 * noisy:.0f} % *" in repr(stored)
    assert "larger width" in repr(stored)
    assert "bound" not in repr(stored)

    figure = uwb.plot_ber(stored, curves=["amp", "narrow"])
    assert legend_of(figure)[1] == "narrow (estimated optimum)"
    assert "raise width" in legend_of(figure)[-1]
    assert figure.axes[0].texts[0].get_text() == f"{100 * noisy:.0f} %"
    assert not uwb.plot_ber(without_doubt).axes[0].texts


def test_the_shares_in_a_plot_stand_clear_of_the_error_bars():
    results = uwb.evaluate(OVERLOADED, {"ml": uwb.EstimatedOptimum(width=1)}, [2, 4], stop=budget(480))
    (axes,) = uwb.plot_ber(results).axes
    axes.figure.draw_without_rendering()
    assert len(axes.texts) == 2
    for label in axes.texts:
        bar, _ = axes.transData.transform(label.xy)
        assert not label.get_window_extent().containsx(bar)


def test_a_wider_beam_leaves_less_unsettled(tmp_path):
    options = {"key": "detectors.ml.width", "values": [1, 256], "stop": budget(2400), "output_dir": tmp_path}
    results = uwb.vary(OVERLOADED, {"ml": uwb.EstimatedOptimum()}, 4, **options)
    narrow, wide = (row.shares["unsettled"] for row in results.curve("ml"))
    assert wide < narrow / 3
    assert results.optima == results.at(1).optima == ["ml"]


def test_loss_csv_gains_the_loss_to_the_optimum_and_keeps_its_columns(tmp_path):
    def run(name, curves):
        options = {"stop": budget(9000), "target_ber": 0.14, "output_dir": tmp_path / name}
        results = uwb.evaluate(small_scenario(), curves, [0, 4, 8], **options)
        return results, read_csv(tmp_path / name / "loss.csv")

    plain, (alone,) = run("plain", {"rake": uwb.MrcRake()})
    results, (rake, ml) = run("both", {"rake": uwb.MrcRake(), "ml": uwb.EstimatedOptimum()})
    assert counts(plain).items() < counts(results).items()
    assert list(rake.items())[: len(alone)] == list(alone.items())
    assert "optimum" not in alone
    assert rake["optimum"] == "ml"
    low, loss, high = (float(rake[f"loss_to_optimum_db{end}"]) for end in ("_low", "", "_high"))
    assert loss == pytest.approx(float(rake["snr_db"]) - float(ml["snr_db"]))
    assert 0 < low < loss < high
    assert (ml["loss_to_optimum_db"], ml["bound"]) == ("", "matched_filter")


def test_the_loss_has_the_unsettled_share_of_the_two_points_that_it_rests_on():
    curves = {"rake": uwb.MrcRake(), "ml": uwb.EstimatedOptimum()}
    results = uwb.evaluate(small_scenario(), curves, [-6, -2, 2, 6], stop=budget(3000))
    shares = {-6: 0.4, -2: 0.0, 2: 0.0, 6: 0.1}
    rows = [replace(row, shares={"unsettled": shares[row.snr_db]}) for row in results.rows]
    results = replace(results, rows=tuple(rows))
    targets = [(one.ber + other.ber) / 2 for one, other in itertools.pairwise(results.curve("ml"))]
    assert [loss_rows(results, ber)[0]["optimum_unsettled"] for ber in targets] == [0.4, 0, 0.1]
    assert math.isnan(loss_rows(results, 1e-9)[0]["optimum_unsettled"])


def test_the_command_stars_a_loss_to_a_search_that_ran_out_of_budget(run_command, tmp_path):
    line = "experiment=crowded system.users=96 detectors=[amp,ml] detectors.ml.width=1 iterations=8 snr_db=[5,10]"
    code, output = run_command("eval", *line.split(), "stop.max_bits=1000", "target_ber=0.08", "output_dir=out")
    assert code == 0, output
    *_, amp, _ = read_csv(tmp_path / "out/loss.csv")
    assert float(amp["optimum_unsettled"]) > 0
    assert f" {float(amp['loss_to_optimum_db']):.2f} *" in output
    assert "the loss to it may be too high" in output
    assert amp["loss_to_optimum_db_high"] == "", "too few packets for an interval"


def test_the_command_calls_it_an_estimate(run_command):
    line = "detectors=[amp,ml] system.symbols=20 stop.max_bits=2000 snr_db=[0,8] target_ber=0.05 output_dir=out"
    code, output = run_command("eval", *line.split())
    assert code == 0
    assert "dB lost to ml (estimate)" in output
    assert "ml is a reference" in output
    assert "*" not in output


class Holder(uwb.Detector):
    def __init__(self):
        super().__init__()
        self.inner = uwb.EstimatedOptimum()


@pytest.mark.parametrize(
    "use",
    [
        lambda ml, _: uwb.Search(ml),
        lambda ml, _: uwb.evaluate(small_scenario(), {"holder": Holder()}, 0),
        lambda ml, _: uwb.compare({"ml": ml}, scenarios="paper"),
        lambda ml, _: uwb.compare({"ml": lambda case: ml}, scenarios="paper"),
        lambda ml, _: uwb.inspect_llrs(small_scenario(), ml, snr_db=0),
        lambda ml, folder: train(small_scenario(), ml, 0, folder),
    ],
)
def test_it_is_no_receiver(use, tmp_path):
    with pytest.raises(uwb.InputError, match="a reference that is told the sent bits"):
        use(uwb.EstimatedOptimum(), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("line", ["detect capture=unread.npz", "train", "inspect", "compare scenarios=[paper]"])
def test_the_other_commands_refuse_it(line, run_command):
    code, output = run_command(*line.split(), "detectors=[ml]", "output_dir=out")
    assert code != 0
    assert "a reference that is told the sent bits" in output


def test_it_refuses_codes_modulations_and_unknown_bits():
    ml = {"ml": uwb.EstimatedOptimum()}
    coded = replace(small_scenario(symbols=20), fec=uwb.Convolutional(20))
    with pytest.raises(uwb.InputError, match="no optimum under a code"):
        uwb.evaluate(coded, ml, 0)
    packets = uwb.simulate(coded, 2, seeded())
    with pytest.raises(uwb.InputError, match="no optimum under a code"):
        uwb.evaluate_data(uwb.FixedData((packets.observe(0), packets.message), fec=coded.fec), ml)
    with pytest.raises(uwb.InputError, match="EstimatedOptimum takes only antipodal symbols"):
        uwb.evaluate(uwb.Scenario(modulation=uwb.Ppm(2)), ml, 0)
    with pytest.raises(uwb.InputError, match="must be told the bits"):
        ml["ml"](packets.observe(0))
    with pytest.raises(uwb.InputError, match="sent must have shape"):
        ml["ml"](packets.observe(0), sent=packets.message)


def test_a_capture_works_only_if_its_pieces_have_all_their_bits(tmp_path):
    def run(symbols):
        link, bits, received = small_link(symbols=symbols, batch=1)
        uwb.save_capture(tmp_path / f"{symbols}.npz", received, link, bits=bits, noise_variance=0.2)
        return uwb.evaluate_data(uwb.FixedData(tmp_path / f"{symbols}.npz"), {"ml": uwb.EstimatedOptimum()})

    assert run(100).rows[0].bits == 300
    with pytest.raises(uwb.InputError, match="needs every bit of each piece"):
        run(1500)
