"""`Search` repairs any first detector, and never makes it clearly worse."""

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.captures import air
from tests.helpers import budget, seeded, small_scenario, turbo
from tests.matrices.mimo import GraphNetwork, MatchedFilter
from tests.search.enumeration import errors, exact_llr, gaussian_model, is_not_clearly_worse, likeliest_word
from thiruwb_torch.detectors.search.likeliest import likeliest_bits
from thiruwb_torch.training import train

pytestmark = pytest.mark.usefixtures("without_gradients")


@pytest.fixture
def without_gradients():
    with torch.no_grad():
        yield


def crowded(users, packets, snr_db, first=None, seed=0, system=None, **options):
    settings = {"users": users, "chips_per_frame": 50, "symbols": 20, "interferer_db": 0} | (system or {})
    scenario = uwb.Scenario(system=uwb.System(**settings), rake=uwb.Rake(10), score="all", **options)
    sent = uwb.simulate(scenario, packets, seeded(seed))
    return sent.observe(snr_db, first), sent.message


class SureOfAnything(uwb.Detector):
    def forward(self, observation):
        return uwb.Detection(50 * observation.bit_graph().matched.sign()[None])


@pytest.mark.parametrize("first", [uwb.Amp, MatchedFilter, SureOfAnything, GraphNetwork, uwb.Lmmse])
def test_it_comes_close_to_enumeration_from_any_first_answer(first):
    observation, bits, model = gaussian_model(10, 11, 0.07, batch=1000, symbols=1)
    torch.manual_seed(0)
    first = first().double()
    llr, exact = uwb.Search(first)(observation).llr, exact_llr(*model)
    assert errors(first(observation).llr, bits) > 2 * errors(exact, bits) > 20
    assert errors(llr, exact) < errors(exact, bits) / 4


def test_a_sure_but_wrong_word_in_the_weak_directions_is_searched():
    generator = seeded(0)
    matrix = torch.randn(5000, 8, 10, generator=generator) / 8**0.5
    bits = 2.0 * torch.randint(2, (5000, 10, 1), generator=generator) - 1
    received = matrix @ bits + 0.15 * torch.randn(5000, 8, 1, generator=generator)
    observation = uwb.Observation.from_matrix(received[[1044]], matrix[[1044]], 0.15**2)
    first = uwb.Amp(16)(observation).llr
    assert first.abs().min() > 20
    assert errors(first, bits[[1044]]) == 5
    assert errors(uwb.Search()(observation).llr, bits[[1044]]) == 0


def test_priors_reach_the_search():
    observation, bits, model = gaussian_model(6, 10, 0.1, batch=200)
    prior = 2 * bits + 2 * torch.randn(bits.shape, generator=seeded(1), dtype=bits.dtype)
    exact = exact_llr(*model, prior=prior)
    for first in (uwb.Amp(), MatchedFilter()):
        llr = uwb.Search(first)(observation, prior).llr
        assert (uwb.soft_bits(llr) - uwb.soft_bits(exact)).abs().mean() < 0.01
    assert (uwb.soft_bits(exact_llr(*model)) - uwb.soft_bits(exact)).abs().mean() > 0.1


@pytest.mark.parametrize("kind", [uwb.Search, uwb.KBest])
def test_known_bits_stay_known_and_help_the_others(kind):
    observation, bits, _ = gaussian_model(12, 30, 0.01, dtype=torch.float32)
    prior = torch.where(torch.arange(30)[:, None] < 22, bits * torch.inf, 0)
    llr = kind()(observation, prior).llr
    assert not llr.isnan().any()
    assert errors(llr, bits) == 0


def test_it_repairs_nearly_all_of_amps_errors_with_144_users():
    observation, bits = crowded(144, 5, 14)
    detection = uwb.Search()(observation)
    assert errors(uwb.Amp(16)(observation).llr, bits) > 50
    assert errors(detection.llr, bits) <= 2
    shares = [float(detection.shares[name].mean()) for name in ("width 32", "width 256", "width 2048", "unsettled")]
    assert 1 > shares[0] > shares[1] > shares[2] >= shares[3]


def test_a_wider_beam_makes_fewer_errors_and_leaves_less_unsettled():
    observation, bits, _ = gaussian_model(36, 64, 0.02, batch=60, symbols=1)
    narrow, wide = (uwb.Search(width=width)(observation) for width in (2, 1024))
    assert errors(narrow.llr, bits) > 5 * errors(wide.llr, bits) + 20
    assert narrow.shares["unsettled"].mean() > 2 * wide.shares["unsettled"].mean()


def test_a_symbol_without_doubt_keeps_the_first_llrs():
    observation, _ = crowded(4, 5, 25)
    detection = uwb.Search(turbo())(observation)
    is_same = (detection.llr == turbo()(observation).llr).all(1)
    assert_close(is_same.float().mean(1), 1 - detection.shares["width 32"])
    assert is_same.float().mean() > 0.9


NO_GUARD = {"guard": False, "max_delay": 79, "chips_per_frame": 8}
LINKS = {
    "a low SNR": {"users": 64, "packets": 4, "snr_db": 2},
    "one user": {"users": 1, "packets": 100, "snr_db": 4},
    "complex taps": {"users": 48, "packets": 4, "snr_db": 7, "channel": uwb.Ieee4a(1, taps=40)},
    "near-far": {"users": 12, "packets": 30, "snr_db": 6, "system": {"interferer_db": 50}},
    "estimated taps": {"users": 16, "packets": 8, "snr_db": 7, "system": {"pilots": 8}, "estimation": "pilots"},
    "wrong taps": {"users": 32, "packets": 8, "snr_db": 30, "estimation_error_db": -3},
    "delays with a guard": {"users": 16, "packets": 8, "snr_db": 7, "system": {"max_delay": 400}},
    "frames that interfere": {"users": 24, "packets": 6, "snr_db": 7, "system": NO_GUARD},
    "rare impulses": {"users": 32, "packets": 10, "snr_db": 12, "impairments": [uwb.Impulsive(0.002, 25)]},
    "impulses": {"users": 32, "packets": 6, "snr_db": 12, "impairments": [uwb.Impulsive(0.02, 25)]},
    "a tone": {"users": 32, "packets": 6, "snr_db": 12, "impairments": [uwb.Tone(10)]},
}


@pytest.mark.parametrize("link", LINKS)
def test_it_is_not_clearly_worse_than_its_first_detector(link):
    observation, bits = crowded(first=uwb.Amp(16), **LINKS[link])
    first = uwb.Amp(16)(observation).llr
    llr = uwb.Search()(observation).llr
    assert llr.isfinite().all()
    assert errors(first, bits) > 5
    assert is_not_clearly_worse(llr, first, bits)


def test_a_first_detector_that_may_clean_the_chips_is_refused():
    with pytest.raises(uwb.InputError, match="would undo"):
        uwb.Search(uwb.TurboDetector(uwb.ChipCancellation(cleaner=uwb.Blanking())))
    scenario = uwb.Scenario(impairments=[uwb.Tone(10)])
    with pytest.raises(uwb.InputError, match="would undo"):
        uwb.evaluate(scenario, {"search": uwb.Search(uwb.TurboDetector(uwb.ChipCancellation()))}, 8)


def test_a_packet_that_the_model_does_not_fit_gets_only_two_probes_past_the_first_stage():
    observation, _ = crowded(96, 2, 14, impairments=[uwb.Tone(15)])
    detection = uwb.Search()(observation)
    assert detection.shares["unexplained"].tolist() == [1, 1]
    assert_close(detection.shares["width 256"], torch.full((2,), 2 / 20))
    assert torch.equal(detection.llr, uwb.Amp(16)(observation).llr)


def test_a_packet_that_only_a_wide_beam_explains_is_not_given_up():
    observation, bits, _ = gaussian_model(24, 64, 1e-5, batch=3, symbols=8, dtype=torch.float32)
    assert errors(uwb.Search(width=32)(observation).llr, bits) > 100
    assert errors(uwb.Search(width=16384)(observation).llr, bits) < 25


def test_shares_leave_out_the_padding_of_windows():
    observation, _ = crowded(8, 2, 12, system=NO_GUARD | {"symbols": 4}, impairments=[uwb.Tone(35)])
    assert uwb.Search(width=32)(observation).shares["width 32"].tolist() == [1, 1]


def test_infinite_first_llrs_keep_the_priors():
    class Certain(uwb.Detector):
        def forward(self, observation):
            return uwb.Detection(torch.inf * observation.bit_graph().matched.sign()[None])

    observation, bits, model = gaussian_model(6, 8, 0.1, batch=200, dtype=torch.float32)
    prior = 2 * bits + 2 * torch.randn(bits.shape, generator=seeded(1))
    llr, exact = uwb.Search(Certain())(observation, prior).llr, exact_llr(*model, prior=prior)
    assert llr.isfinite().all()
    assert is_not_clearly_worse(llr, exact, bits)


def test_it_finds_the_bits_of_a_capture(tmp_path):
    made = air.on_air(uwb.Ieee4a(1, taps=20), powers_db=[0, 3])
    path = made.save(tmp_path / "air.sigmf-meta", made.samples(20))
    found = air.detect(path, {"search": uwb.Search(uwb.MrcRake()), "k_best": uwb.KBest(8)})
    assert not any(made.errors(found.llr["search"]))
    assert not any(made.errors(found.llr["k_best"]))


def test_it_repairs_errors_where_frames_interfere():
    observation, bits = crowded(32, 8, 14, system=NO_GUARD)
    first = uwb.Amp(3)
    assert errors(uwb.Search(first)(observation).llr, bits) < errors(first(observation).llr, bits) / 5


def test_its_llrs_predict_its_errors_within_a_factor_of_two():
    observation, bits = crowded(96, 10, 9)
    llr = uwb.Search()(observation).llr
    counted = errors(llr, bits)
    assert counted > 100
    assert 0.5 < float(torch.sigmoid(-llr.abs()).sum()) / counted < 2


def test_a_packets_llrs_do_not_depend_on_the_rest_of_the_batch():
    _, _, (received, matrix, variance) = gaussian_model(24, 32, 0.04, batch=6, symbols=5)
    received[0] += 3 * torch.randn(24, 5, generator=seeded(1))

    def detect(packets):
        return uwb.Search()(uwb.Observation.from_matrix(received[packets], matrix[packets], variance))

    together = detect(slice(None))
    assert together.shares["unexplained"][0] > together.shares["unexplained"][1:].max()
    for packet in range(6):
        alone = detect([packet])
        assert_close(alone.llr[0], together.llr[packet])
        assert all(alone.shares[name] == share[packet] for name, share in together.shares.items())


@pytest.mark.parametrize("kind", [uwb.Search, uwb.KBest])
def test_a_silent_user_gets_no_llr_and_disturbs_nobody(kind):
    _, _, (received, matrix, variance) = gaussian_model(8, 10, 0.1)
    with_silent = torch.cat([matrix, torch.zeros_like(matrix)], 2)
    llr = kind()(uwb.Observation.from_matrix(received, with_silent, variance)).llr
    expected = kind()(uwb.Observation.from_matrix(received, matrix, variance)).llr
    assert llr[:, 10:].abs().max() < 1e-6
    assert (uwb.soft_bits(llr[:, :10]) - uwb.soft_bits(expected)).abs().mean() < 0.005


@pytest.mark.parametrize("first", [uwb.Amp(4), turbo(iterations=4), uwb.LayeredDetector(uwb.ChipCancellation(), 3)])
def test_with_a_code_it_keeps_the_gain_of_the_first_detectors_loop(first):
    system = {"symbols": 40, "frames_per_symbol": 2}
    fec = uwb.Convolutional(40, polynomials=[5, 7])
    observation, message = crowded(40, 6, 4, system=system, fec=fec)
    code = uwb.InterleavedCode(fec, 40)
    llr = uwb.CodedDetector(uwb.Search(first), code)(observation).llr
    in_loop = uwb.CodedDetector(first, code)(observation).llr
    afterwards = uwb.CodedDetector(uwb.Search(first), code, in_loop=False)(observation).llr
    assert is_not_clearly_worse(llr, in_loop, message)
    assert errors(llr, message) < errors(afterwards, message) / 2


def test_the_estimated_optimum_equals_enumeration():
    observation, bits, model = gaussian_model(9, 12, 0.1, batch=400)
    found = likeliest_bits(observation, bits, width=256)
    exact = likeliest_word(*model)
    assert errors(exact, bits) > 200
    assert errors(found.bits, exact) <= errors(exact, bits) / 50


def test_the_estimated_optimum_does_not_break_ties_towards_the_sent_bits():
    """Two users with one signature cannot be told apart in the half of the symbols where they differ."""
    _, bits, (_, matrix, _) = gaussian_model(8, 4, 1e-3, batch=1000)
    matrix[..., 1] = matrix[..., 0]
    matrix[..., 3] = 0
    found = likeliest_bits(uwb.Observation.from_matrix(matrix @ bits, matrix, 1e-3), bits, width=32)
    ber = (found.bits != bits).double().mean((0, 2))
    assert ber.tolist() == pytest.approx([0.25, 0.25, 0, 0.5], abs=4 * 0.5 / 2000**0.5)


@pytest.mark.parametrize("kind", [uwb.Search, uwb.KBest])
def test_a_gradient_through_it_is_refused(kind):
    _, _, (received, matrix, variance) = gaussian_model(6, 4, 0.1)
    with torch.enable_grad():
        llr = kind()(uwb.Observation.from_matrix(received, matrix.requires_grad_(), variance)).llr
        with pytest.raises(uwb.InputError, match=f"{kind.__name__} has no gradient"):
            llr.sum().backward()


def test_training_is_refused_before_any_work(tmp_path):
    with pytest.raises(uwb.InputError, match=r"Search has no gradient.*train a first detector by itself"):
        train(small_scenario(), uwb.Search(uwb.Amp(2, learn=True)), 8, tmp_path / "run")
    assert not list(tmp_path.glob("run/*.*"))


def test_a_trained_first_detector_loads_into_it(tmp_path):
    search = uwb.load_detector("learned_amp", detector=uwb.Search(uwb.LearnedAmp(6)))
    trained = uwb.load_detector("learned_amp", detector=uwb.LearnedAmp(6))
    assert_close(search.first.state_dict(), trained.state_dict())
    with pytest.warns(UserWarning, match="far outside what it was trained on"):
        uwb.evaluate(small_scenario(), {"search": search}, 8, stop=budget(30))
    with pytest.raises(uwb.InputError, match="save its `first`"):
        uwb.save_detector(search, tmp_path / "search.json")


@pytest.mark.parametrize(
    "first", ["{_target_:thiruwb_torch.SoftCancellation,iterations:3}", "${detectors.learned_amp}"]
)
def test_the_command_line_takes_a_first_detector(first, run_command, tmp_path):
    arguments = "experiment=crowded detectors=[rake,learned_amp,search] snr_db=12 stop.max_bits=2000"
    run_command("eval", *arguments.split(), f"detectors.search.first={first}", f"output_dir={tmp_path}")
    last = {row.detector: row.errors for row in uwb.load_results(tmp_path).rows}
    assert last["search"] < last["rake"] / 20
