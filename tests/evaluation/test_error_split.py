"""An inspection's split of errors into the optimum's and those of a search."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch

import thiruwb_torch as uwb
from tests.captures.air import on_air
from tests.helpers import (
    bit_matrix,
    flat_scenario,
    random_channel,
    read_csv,
    read_events,
    real_rows,
    seeded,
    small_link,
    small_scenario,
    turbo,
)
from tests.search.enumeration import gaussian_model, likeliest_word


class MaximumLikelihood(uwb.Detector):
    """It tries every word of each group."""

    def forward(self, observation):
        graph = observation.bit_graph()
        gram, matched = graph.gram(), graph.to_groups(graph.matched)
        words = itertools.product([1, -1], repeat=gram.shape[2])
        words = torch.tensor(list(words)).to(gram)
        cost = ((words @ gram - 2 * matched[:, :, None]) * words).sum(3)
        return uwb.Detection(graph.from_groups(words[cost.argmin(2)])[None])


def assert_split_by(optimum, inspection, llr, bits, users=None):
    is_wrong = (llr * bits < 0)[:, :, :users]
    errs_too = (optimum != bits)[:, :users]
    shared, search = is_wrong & errs_too, is_wrong & ~errs_too
    split = inspection.split
    assert split.shared.tolist() == shared.sum((2, 3)).tolist()
    assert split.search.tolist() == search.sum((2, 3)).tolist()
    assert min(shared.sum(), search.sum()) > 5

    distance = (llr * bits - torch.tensor(inspection.packet)[:, None]).abs()
    worst = distance.sum((0, 2, 3)).argmin()
    assert split.is_shared[:, :users].tolist() == shared[:, worst].tolist()
    assert split.is_search[:, :users].tolist() == search[:, worst].tolist()


def test_a_matrix_is_split_as_by_enumeration():
    observation, bits, model = gaussian_model(8, 10, 0.1, batch=60, symbols=3)
    detector = uwb.Amp(3)
    data = uwb.FixedData((observation, bits))
    inspection = uwb.inspect_llrs(data, detector)
    llr = detector(observation).llr_by_iteration
    assert_split_by(likeliest_word(*model), inspection, llr, bits)
    assert inspection.split.searched == (llr * bits < 0).any(0).any(1).sum()


@pytest.mark.parametrize("score", ["first", "all"])
@pytest.mark.parametrize(
    ("timing", "is_complex"),
    [("guard", False), ("guard", True), ("inter_frame", False), ("delays", True)],
)
def test_pulses_are_split_as_by_enumeration_on_the_chips(timing, is_complex, score):
    pairs, optimum = [], []
    for seed in range(2):
        link, bits, received = small_link(timing, is_complex, 50, seed, 0.7, symbols=3)
        pairs.append((uwb.Rake(2)(received, link, 0.7), bits))
        for packet in range(link.batch):
            chips = real_rows(received[packet])[None, :, None]
            matrix = real_rows(bit_matrix(link, packet))[None]
            optimum.append(likeliest_word(chips, matrix, 0.7).view(3, 3))
    inspection = uwb.inspect_llrs(uwb.FixedData(pairs, score=score), turbo())
    llr = torch.cat([turbo()(one).llr_by_iteration for one, _ in pairs], 1)
    bits = torch.cat([bits for _, bits in pairs])
    users = 1 if score == "first" else None
    assert_split_by(torch.stack(optimum), inspection, llr, bits, users)


SMALL = small_scenario(users=4, symbols=6, score="all")
SCENARIOS = {
    "known": (SMALL, ""),
    "overlapping": (small_scenario("delays", True, symbols=3), ""),
    "ties": (flat_scenario("all", users=5, chips_per_frame=2, frames_per_symbol=1), ""),
    "wrong taps": (replace(SMALL, estimation_error_db=-5), "estimated taps"),
    "pilots": (
        replace(small_scenario(symbols=12, pilots=6), estimation="pilots"),
        "estimated taps",
    ),
    "impaired": (replace(SMALL, impairments=[uwb.Tone()]), "white noise"),
}


@pytest.mark.parametrize(("scenario", "caveat"), SCENARIOS.values(), ids=SCENARIOS)
def test_maximum_likelihood_has_no_search_errors(scenario, caveat):
    inspection = uwb.inspect_llrs(scenario, MaximumLikelihood(), 4, bits=1500)
    assert inspection.split.search.sum() == 0
    assert inspection.split.shared.sum() == (inspection.llr < 0).sum() > 20
    assert caveat in inspection.notes[-1]


@pytest.mark.parametrize("sign", [1, -1])
def test_neither_way_of_breaking_a_tie_is_a_search_error(sign):
    """Two users with one signature cannot be told apart where their bits differ."""
    _, bits, (_, matrix, _) = gaussian_model(8, 4, 1e-3)
    matrix[..., 1] = matrix[..., 0]
    decided = bits.clone()
    is_tie = bits[:, 0] != bits[:, 1]
    decided[:, 0][is_tie], decided[:, 1][is_tie] = sign, -sign

    class Deciding(uwb.Detector):
        def forward(self, observation):
            return uwb.Detection(decided[None].float())

    observation = uwb.Observation.from_matrix(matrix @ bits, matrix, 1e-3)
    split = uwb.inspect_llrs(uwb.FixedData((observation, bits)), Deciding()).split
    assert split.shared.sum() == (decided != bits).sum() > 0
    assert split.search.sum() == 0


def test_a_silent_users_coin_tosses_are_the_optimums_too():
    _, bits, (received, matrix, variance) = gaussian_model(8, 4, 0.5)
    matrix[..., 0] = 0
    observation = uwb.Observation.from_matrix(received, matrix, variance)
    data = uwb.FixedData((observation, bits), score="first")
    split = uwb.inspect_llrs(data, uwb.Amp(1)).split
    assert (split.shared.sum(), split.search.sum()) == (bits[:, 0].numel() / 2, 0)


def test_a_detector_that_edits_its_observation_does_not_move_the_optimum():
    class Editing(MaximumLikelihood):
        def forward(self, observation):
            observation.samples.neg_()
            return super().forward(observation)

    scenario = replace(SMALL, rake=uwb.Rake())
    split = uwb.inspect_llrs(scenario, Editing(), 20, bits=200).split
    assert (split.shared.sum(), split.search.sum()) == (0, split.bits.sum())


@pytest.mark.parametrize("has_pilots", [False, True])
def test_a_capture_is_split_where_it_is_scored(has_pilots, tmp_path):
    if has_pilots:
        air = on_air(random_channel(6, True), symbols=300, chips_per_frame=12)
        air.save(tmp_path / "a.npz", air.samples(7))
    else:
        link, bits, received = small_link("delays", True, 1, symbols=1500)
        uwb.save_capture(tmp_path / "a.npz", received, link, bits=bits)
    data = uwb.FixedData(tmp_path / "a.npz", response_chips=24)
    inspection = uwb.inspect_llrs(data, turbo(iterations=3))
    split = inspection.split
    assert split.bits.sum() == data.bits
    errors = (split.shared + split.search).sum(1)
    assert errors == pytest.approx(inspection.summary()["ber"] * data.bits)
    assert split.search[0].sum() > split.search[-1].sum()
    assert split.shared[-1].sum() > 0


def test_intervals_widen_when_errors_come_in_bursts():
    steady, bursty = np.ones((1, 40)), np.array([[20.0, 20] + [0] * 38])
    split = uwb.ErrorSplit(steady, bursty, np.full(40, 100), 0, 0, None, None)
    summary = split.summary()
    assert summary["shared_errors"] == summary["search_errors"] == 40
    # Independent errors have Poisson's interval.
    assert summary["shared_low"] == pytest.approx(28.6, rel=0.03)
    assert summary["shared_high"] == pytest.approx(54.5, rel=0.03)
    assert summary["search_low"] < 10
    assert summary["search_high"] > 100


def test_a_narrow_search_says_what_it_left_unsettled():
    observation, bits, _ = gaussian_model(24, 32, 0.2, batch=20)
    data = uwb.FixedData((observation, bits))
    narrow, wide = (uwb.inspect_llrs(data, uwb.Amp(2), optimum_width=width) for width in (1, 2048))
    assert narrow.split.unsettled > wide.split.unsettled
    assert f"left {narrow.split.unsettled} of 40 symbols unsettled" in repr(narrow)


def test_the_split_changes_no_llr_and_can_be_left_out():
    split, plain = (uwb.inspect_llrs(SMALL, turbo(), 4, bits=500, optimum_width=width) for width in (16, 0))
    assert np.array_equal(split.llr, plain.llr)
    assert "search errors" in repr(split)
    assert plain.split is None
    assert plain.notes == ("The errors are not split: optimum_width is 0.",)
    with pytest.raises(uwb.InputError, match="optimum_width must be"):
        uwb.inspect_llrs(SMALL, turbo(), 4, optimum_width=-1)


def without_chips():
    packets = uwb.simulate(SMALL, 2, seeded())
    return uwb.FixedData((replace(packets.observe(4), source=None), packets.bits))


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: replace(SMALL, fec=uwb.Convolutional(6)), "no code"),
        (lambda: replace(SMALL, modulation=uwb.Ppm(2)), "no modulation"),
        (without_chips, "has no chips"),
        (lambda: flat_scenario(users=520, symbols=1, max_delay=9), "1,040 bits"),
        (
            lambda: flat_scenario(users=300, symbols=800, frames_per_symbol=1, chips_per_frame=10**5),
            "inspect fewer bits",
        ),
    ],
)
def test_one_line_says_why_there_is_no_split(make, reason):
    origin = make()
    snr_db = 4 if isinstance(origin, uwb.Scenario) else None
    is_modulated = getattr(origin, "modulation", None) is not None
    detector = uwb.TurboDetector(uwb.ChipCancellation()) if is_modulated else turbo()
    inspection = uwb.inspect_llrs(origin, detector, snr_db, bits=1)
    assert inspection.split is None
    assert reason in repr(inspection).splitlines()[-1]


def test_the_worst_packets_marks_lie_on_its_errors():
    inspection = uwb.inspect_llrs(SMALL, turbo(), 0, bits=2000)
    split = inspection.split
    axes = uwb.plot_llrs(inspection, "packet_heat_map").axes[0]
    marks = {line.get_gid(): line for line in axes.lines}
    for kind, mask in {"shared": split.is_shared, "search": split.is_search}.items():
        # Each iteration is one unit wide, and holds the 6 bits.
        marked = [[*divmod(int((x - 0.5) * 6), 6), user] for x, user in marks[kind].get_xydata()]
        assert sorted(marked) == np.argwhere(mask.transpose(0, 2, 1)).tolist() != []
    assert marks["shared"].get_marker() != marks["search"].get_marker()


def test_the_heat_map_of_one_iteration_numbers_its_symbols():
    inspection = uwb.inspect_llrs(small_scenario(symbols=200), uwb.MrcRake(), 0, bits=200)
    axes = uwb.plot_llrs(inspection, "packet_heat_map").axes[0]
    assert axes.get_xlabel().startswith("symbol")
    (image,) = axes.images
    columns, (left, right, _, _) = image.get_array().T, image.get_extent()
    assert len(axes.get_xticks()) > 2
    for tick, label in zip(axes.get_xticks(), axes.get_xticklabels(), strict=True):
        column = columns[int((tick - left) / (right - left) * len(columns))]
        assert np.array_equal(column, inspection.packet[0, :, int(label.get_text())])


@pytest.mark.rendered
def test_the_command_shows_the_split_and_a_detectors_shares(run_command, tmp_path):
    settings = ["experiment=crowded", "system.users=12", "bits=2000", "snr_db=4"]
    code, output = run_command("inspect", *settings, "detectors=[search]", "output_dir=out")
    assert code == 0, output
    folder = tmp_path / "out/search_4dB"
    (row,), events = read_csv(folder / "by_iteration.csv"), read_events(folder)
    for name in ("shared_errors", "shared_low", "search_errors", "search_high"):
        (point,) = events.Scalars(f"error_split/{name}")
        assert point.value == pytest.approx(float(row[name]))
    cell = f"{float(row['shared_errors']):.0f} ({int(float(row['shared_low']))} to "
    text = events.Tensors("why_it_erred/text_summary")[0].tensor_proto.string_val[0]
    share = events.Scalars("shares/width_32")[0].value
    assert 0 < share <= 1
    for shown in (output, text.decode()):
        assert cell in shown
        assert "symbols unsettled" in shown
        assert f"width 32 {100 * share:.3g} %" in shown
