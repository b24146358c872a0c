"""Detectors on `Observation.from_matrix`, against brute force, a pulse link and published error rates."""

import itertools
import math
import re

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import ROOT, SIGMAS, bit_matrix, seeded, small_link, standard_error, turbo
from tests.matrices.mimo import GraphNetwork, MatchedFilter, qpsk_packets, qpsk_pair

ON_LINEAR_MODELS = {
    "amp": uwb.Amp,
    "amp, learning": lambda: uwb.Amp(3, learn=True, tolerance=0.01),
    "learned_amp": lambda: uwb.load_detector("learned_amp", detector=uwb.LearnedAmp(4)),
    "oamp_net": lambda: uwb.OampNet(3),
    "gepnet": lambda: uwb.load_detector("gepnet", detector=uwb.GepNet(2, width=32)),
    "lmmse": uwb.Lmmse,
    "decorrelator": uwb.Decorrelator,
    "mmse_pic": uwb.MmsePic,
    "ep": uwb.ExpectationPropagation,
    "optimal": uwb.Optimal,
    "a user's": GraphNetwork,
}
ON_PULSES = {
    "rake": uwb.MrcRake,
    "sic": turbo,
    "exact": lambda: turbo("exact"),
    "chip_sic": lambda: uwb.TurboDetector(uwb.ChipCancellation()),
    "chip_layered": lambda: uwb.LayeredDetector(uwb.ChipCancellation()),
}
# From the plots' data in github.com/ant-uni-bremen/CMDNet, by E. Beck, C. Bockelmann and A. Dekorsy.
PUBLISHED = {
    (4, 6): {"matched": 0.157, "decorrelator": 0.147, "lmmse": 0.0665, "optimal": 2.58e-2},
    (4, 8): {"optimal": 9.07e-3},
    (4, 10): {"matched": 0.148, "decorrelator": 0.0768, "lmmse": 0.0309, "optimal": 2.41e-3},
    (16, 6): {"lmmse": 0.0633},
    (16, 8): {"lmmse": 0.0417},
}


@pytest.mark.parametrize(("antennas", "ebn0_db"), PUBLISHED)
def test_qpsk_on_a_rayleigh_channel_has_the_published_error_rates(antennas, ebn0_db):
    generator = seeded(ebn0_db)
    data = uwb.FixedData([qpsk_pair(antennas, ebn0_db, 80_000 // antennas**2, generator) for _ in range(6)])
    known = {"matched": MatchedFilter, **ON_LINEAR_MODELS}
    published = PUBLISHED[antennas, ebn0_db]
    results = uwb.evaluate_data(data, {label: known[label]() for label in published})
    for row in results.rows:
        # The source gives no counts, so it is taken to be as uncertain as this run.
        assert row.ber == pytest.approx(published[row.detector], abs=SIGMAS * math.sqrt(2) * standard_error(row))
        assert standard_error(row) < 0.07 * row.ber


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("samples", [2, 6])
def test_the_optimal_llrs_are_those_of_a_sum_over_all_words(dtype, samples):
    matrix = torch.randn(2, samples, 5, generator=seeded(), dtype=dtype)
    received = torch.randn(2, samples, 3, generator=seeded(1), dtype=dtype)
    variance = torch.tensor([0.5, 2.0], dtype=torch.float64)
    llr = uwb.Optimal()(uwb.Observation.from_matrix(received, matrix, variance)).llr
    words = torch.tensor(list(itertools.product([1.0, -1.0], repeat=5)), dtype=torch.float64)
    for packet, symbol, user in itertools.product(range(2), range(3), range(5)):
        misfit = received[packet, :, symbol] - words.to(dtype) @ matrix[packet].T
        weight = -misfit.abs().square().sum(1) / (2 * variance[packet])
        is_plus = words[:, user] > 0
        assert_close(llr[packet, user, symbol], weight[is_plus].logsumexp(0) - weight[~is_plus].logsumexp(0))


@pytest.mark.parametrize("complex_taps", [False, True])
@pytest.mark.parametrize("name", ON_LINEAR_MODELS)
def test_a_link_written_out_as_a_matrix_gives_the_links_own_llrs(name, complex_taps):
    link, _, received = small_link(complex_taps=complex_taps, symbols=1)
    matrix = torch.stack([bit_matrix(link, packet) for packet in range(2)])
    detector = ON_LINEAR_MODELS[name]().double()
    of_pulses = uwb.Rake()(received, link, 0.2)
    of_matrix = uwb.Observation.from_matrix(received[..., None], matrix, 0.2)
    prior = torch.randn(2, 3, 1, generator=seeded(), dtype=torch.float64)
    views = [
        lambda seen: seen,
        lambda seen: seen.believing(noise=2.0),
        lambda seen: seen.without(prior),
        lambda seen: seen.with_received(0.5 * seen.received()),
    ]
    for view in views:
        assert_close(detector(view(of_matrix)).llr, detector(view(of_pulses)).llr, rtol=1e-5, atol=1e-5)
    if name != "a user's":
        assert torch.equal(uwb.multiplications(detector, of_matrix), uwb.multiplications(detector, of_pulses))


@pytest.mark.parametrize("view", ["bit_graph", "joint_model"])
def test_a_belief_of_the_interference_scales_all_of_the_gram_matrix_but_its_diagonal(view):
    observation, _ = qpsk_pair(2, 6, 3, seeded())
    true, believed = (getattr(one, view)() for one in (observation, observation.believing(interference=0.8)))
    assert_close(believed.gram(), true.gram() * (0.8 + 0.2 * torch.eye(4)), atol=1e-6, rtol=1e-6)
    assert_close(believed.matched, true.matched)


@pytest.mark.parametrize("name", ON_LINEAR_MODELS)
def test_the_symbols_of_a_packet_are_detected_as_if_each_were_alone(name):
    (received, matrix, variance), _ = qpsk_packets(3, 4, 2, seeded(), symbols=4)
    detector = ON_LINEAR_MODELS[name]().double()
    detector.tolerance = None
    received, matrix = received.to(torch.complex128), matrix.to(torch.complex128)
    together = detector(uwb.Observation.from_matrix(received, matrix, variance)).llr
    alone = [detector(uwb.Observation.from_matrix(one, matrix, variance)).llr for one in received.split(1, 2)]
    assert_close(together, torch.cat(alone, 2))


@pytest.mark.parametrize("name", [name for name in ON_LINEAR_MODELS if name != "a user's"])
def test_a_silent_user_and_more_users_than_samples_give_finite_llrs(name):
    matrix = torch.randn(3, 4, 14, generator=seeded())
    matrix[:, :, 2] = 0
    received = matrix @ torch.ones(3, 14, 2)
    llr = ON_LINEAR_MODELS[name]()(uwb.Observation.from_matrix(received, matrix, 1e-6)).llr
    assert llr.isfinite().all()
    assert llr[:, 2].abs().max() < 1e-3


@pytest.mark.parametrize("name", ON_PULSES)
def test_a_detector_that_needs_pulses_refuses_a_matrix(name):
    pair = qpsk_pair(2, 6, 40, seeded())
    with pytest.raises(uwb.InputError, match=r"needs pulses.*such as Amp"):
        ON_PULSES[name]()(pair[0])
    with pytest.raises(uwb.InputError, match="needs pulses"):
        uwb.evaluate_data(uwb.FixedData(pair), {"one": ON_PULSES[name]()})


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("name", ["amp", "ep"])
def test_gradients_reach_all_three_arguments(name, dtype):
    received = torch.randn(2, 3, 2, generator=seeded(), dtype=dtype, requires_grad=True)
    matrix = torch.randn(2, 3, 2, generator=seeded(1), dtype=dtype, requires_grad=True)
    variance = torch.tensor([2.0, 3.0], dtype=torch.float64, requires_grad=True)
    detector = ON_LINEAR_MODELS[name]()
    assert torch.autograd.gradcheck(
        lambda *model: detector(uwb.Observation.from_matrix(*model)).llr, (received, matrix, variance), fast_mode=True
    )


def test_arrays_integers_and_half_precision_are_taken_and_copied():
    matrix = np.array([[[1, 1], [1, -1], [-1, 1]]])
    received = np.array([[[0.5], [2.0], [-1.5]]])
    expected = torch.tensor([[[4.0], [-3.0]]], dtype=torch.float64)
    tensors = torch.tensor(received), torch.tensor(matrix)
    seen = uwb.Observation.from_matrix(*tensors, torch.tensor(0.5))
    tensors[0].zero_()
    seen.received().zero_()
    assert_close(seen.bit_graph().matched, expected)
    assert_close(uwb.Observation.from_matrix(received, matrix, np.array([0.5])).bit_graph().matched, expected.float())
    halved = uwb.Observation.from_matrix(torch.tensor(received).half(), matrix, np.float32(0.5))
    assert_close(halved.bit_graph().matched, expected.float())


def test_a_real_matrix_hears_only_the_real_part():
    (received, matrix, variance), _ = qpsk_packets(2, 6, 3, seeded())
    of_both = uwb.Observation.from_matrix(received, matrix.real, variance)
    of_real = uwb.Observation.from_matrix(received.real, matrix.real, variance)
    assert_close(uwb.Lmmse()(of_both).llr, uwb.Lmmse()(of_real).llr)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"received": torch.ones(2, 3)}, r"received must have shape \[batch, samples, symbols\]"),
        ({"received": [[[1.0]]]}, "received must be a torch.Tensor"),
        ({"matrix": torch.ones(2, 4, 3)}, r"matrix must have shape \[batch=2, samples=3, users\]"),
        ({"matrix": torch.ones(2, 3, 4) * 1j}, "matrix is complex but received is real"),
        ({"matrix": torch.ones(2, 3, 4, device="meta")}, "move both to one device"),
        ({"matrix": torch.full((2, 3, 4), math.nan)}, "matrix holds NaN"),
        ({"received": torch.full((2, 3, 1), math.inf)}, "received holds NaN or infinity"),
        ({"noise_variance": 0}, "positive"),
        ({"noise_variance": torch.tensor([1.0, -1.0])}, "positive"),
        ({"noise_variance": torch.ones(3)}, r"noise_variance must have shape \[batch=2\]"),
        ({"noise_variance": torch.ones(2) * 1j}, "must be real"),
        ({"noise_variance": "0.1"}, "noise_variance must be a finite number"),
    ],
)
def test_bad_arguments_are_refused_by_name(change, message):
    arguments = {"received": torch.ones(2, 3, 1), "matrix": torch.ones(2, 3, 4), "noise_variance": 0.1}
    with pytest.raises(uwb.InputError, match=message):
        uwb.Observation.from_matrix(**arguments | change)


def test_the_manuals_example_gives_the_llrs_of_sionnas_own_detector():
    mimo = pytest.importorskip("sionna.phy.mimo")
    page = (ROOT / "docs/matrices.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    names = {"torch": torch, "uwb": uwb}
    exec(example, names)
    detector = mimo.MaximumLikelihoodDetector("bit", "app", 4, "qam", 2)
    covariance = names["no"] * torch.eye(4, dtype=torch.complex64).expand(1000, 4, 4)
    assert_close(names["llr"], detector(names["y"], names["h"], covariance), rtol=1e-3, atol=1e-3)


def test_double_precision_arrays_suit_a_network():
    (received, matrix, variance), _ = qpsk_packets(2, 6, 3, seeded())
    network = GraphNetwork()
    of_tensors = uwb.Observation.from_matrix(received, matrix, variance)
    arrays = [one.numpy().astype(">c16") for one in (received, matrix)]
    of_arrays = uwb.Observation.from_matrix(*arrays, variance)
    assert_close(network(of_arrays).llr, network(of_tensors).llr)
    assert_close(of_tensors.with_received(-arrays[0]).received(), -received)


@pytest.mark.parametrize("shape", [(3, 4), (1, 3, 4)])
def test_packets_may_share_one_matrix(shape):
    matrix, received = torch.randn(shape, generator=seeded()), torch.randn(2, 3, 5, generator=seeded(1))
    assert_close(uwb.Observation.from_matrix(received, matrix, 0.1).bit_graph().matched, matrix.mT @ received)


def test_what_a_matrix_lacks_is_a_missing_attribute_with_a_remedy():
    class Reading(torch.nn.Module):
        def forward(self, observation):
            return observation.noise_variance

    observation, _ = qpsk_pair(2, 6, 3, seeded())
    assert not hasattr(observation, "samples")
    assert getattr(observation, "link", None) is None
    with pytest.raises(uwb.InputError, match=r"observation\.chip_noise_variance"):
        Reading()(observation)
