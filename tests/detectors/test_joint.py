"""With all fingers the combined samples are sufficient, so these detectors must equal those on the chips."""

import itertools

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import TIMINGS, bit_matrix, pulse_matrix, real_rows, seeded, small_link, small_scenario, with_taps
from thiruwb_torch.frontend.joint.solver import SymbolSolver
from thiruwb_torch.frontend.rake import select_fingers

VARIANCE = 0.2


def brute_force(detector, matrix, received):
    if isinstance(detector, uwb.Optimal):
        signs = torch.tensor(list(itertools.product([1.0, -1.0], repeat=matrix.shape[1])), dtype=torch.float64)
        metric = -((received - signs @ matrix.T) ** 2).sum(1) / (2 * VARIANCE)
        return torch.stack([metric[bit > 0].logsumexp(0) - metric[bit < 0].logsumexp(0) for bit in signs.T])
    if isinstance(detector, uwb.Decorrelator):
        filters = torch.linalg.pinv(matrix)
    else:
        filters = matrix.T @ torch.linalg.inv(
            matrix @ matrix.T + VARIANCE * torch.eye(len(matrix), dtype=torch.float64)
        )
    response = filters @ matrix
    disturbance = (response**2).sum(1) - response.diag() ** 2 + VARIANCE * (filters**2).sum(1)
    return 2 * response.diag() * (filters @ received) / disturbance


@pytest.mark.parametrize("detector", [uwb.Lmmse(), uwb.Decorrelator(), uwb.Optimal(), uwb.Optimal(memory_mb=0.001)])
@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("complex_taps", [False, True])
@pytest.mark.parametrize("fingers", [4, 2])
def test_against_brute_force_on_the_chips(detector, timing, complex_taps, fingers):
    link, _, received = small_link(timing, complex_taps)
    rake = uwb.Rake(fingers, "strongest")
    llr = detector(rake(received, link, VARIANCE)).llr
    for packet in range(link.batch):
        matrix, chips = real_rows(bit_matrix(link, packet)), real_rows(received[packet])
        if fingers < 4:
            # Fewer fingers see only the projection of the chips on what they span.
            spanned = real_rows(pulse_matrix(link, packet, select_fingers(rake, link.taps)).flatten(1))
            projection = spanned @ torch.linalg.pinv(spanned)
            matrix, chips = projection @ matrix, projection @ chips
        assert_close(llr[packet].flatten(), brute_force(detector, matrix, chips), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("timing", ["guard", "delays"])
@pytest.mark.parametrize("complex_taps", [False, True])
def test_against_sionna(timing, complex_taps):
    mimo = pytest.importorskip("sionna.phy.mimo")
    link, _, received = small_link(timing, complex_taps, batch=1)
    observation = uwb.Rake()(received, link, VARIANCE)
    matrix, chips = (real_rows(x).to(torch.complex128)[None] for x in (bit_matrix(link, 0), received[0]))
    covariance = VARIANCE * torch.eye(chips.shape[1], dtype=torch.complex128)[None]
    options = {"constellation_type": "pam", "num_bits_per_symbol": 1, "precision": "double"}
    optimal = mimo.MaximumLikelihoodDetector("bit", "app", matrix.shape[2], **options)(chips, matrix, 2 * covariance)
    linear = mimo.LinearDetector("lmmse", "bit", "app", **options)(chips, matrix, covariance) / 2
    assert_close(uwb.Optimal()(observation).llr.flatten(), -optimal.flatten(), rtol=1e-7, atol=1e-7)
    assert_close(uwb.Lmmse()(observation).llr.flatten(), -linear.flatten(), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("detector", [uwb.Lmmse(), uwb.Optimal()])
def test_a_singular_covariance_in_single_precision(detector):
    link = uwb.System(users=4, chips_per_frame=3, symbols=20).draw_link(uwb.FlatChannel(), 2, seeded())
    link = with_taps(link, link.taps * torch.tensor([1, 0.7, 0.5, 0])[:, None])
    received = link.transmit(link.random_bits(seeded())) + link.random_noise(VARIANCE, seeded())
    single = detector(uwb.Rake()(received, link, VARIANCE)).llr
    double = detector(uwb.Rake()(received.double(), link, VARIANCE)).llr
    assert_close(single, double.float(), rtol=1e-3, atol=1e-3)


def test_refusals():
    link, _, received = small_link("delays", symbols=700, batch=1)
    observation = uwb.Rake()(received, link, VARIANCE)
    with pytest.raises(uwb.InputError, match=r"2100 coupled bits.*limit of 16"):
        uwb.Optimal()(observation)
    link = uwb.System(users=700, guard=False, symbols=2).draw_link(uwb.Ieee3a(), 1, seeded())
    received = link.random_noise(VARIANCE, seeded())
    with pytest.raises(uwb.InputError, match=r"unknowns at once.*rake\.select=all"):
        uwb.Lmmse()(uwb.Rake(1)(received, link, VARIANCE))


@pytest.mark.parametrize("kind", [uwb.MmsePic, uwb.ExpectationPropagation])
def test_a_negative_learned_damping_leaves_every_belief_a_gaussian(kind, monkeypatch):
    ridges, solve = [], SymbolSolver.solve
    monkeypatch.setattr(
        SymbolSolver, "solve", lambda self, z, ridge, shift: ridges.append(ridge) or solve(self, z, ridge, shift)
    )
    detector = kind(6, learn=["damping"])
    torch.nn.init.constant_(detector.schedule.damping, -3)
    detector(uwb.simulate(small_scenario(users=8), 50, seeded()).observe(8))
    assert min(float(ridge.detach().min()) for ridge in ridges) > 0
