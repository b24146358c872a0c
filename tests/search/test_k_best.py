"""K-best against enumeration, a plain beam search, and published error rates."""

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import TIMINGS, bit_matrix, real_rows, seeded, small_link, standard_error
from tests.matrices.mimo import qpsk_pair
from tests.search.enumeration import errors, exact_llr, gaussian_model
from thiruwb_torch.detectors.search.beam import beam_search
from thiruwb_torch.detectors.search.guide import guide_from_hot_ep, guide_from_priors
from thiruwb_torch.detectors.search.problem import Groups
from thiruwb_torch.detectors.search.tree import tree_of

# From the plots' data in github.com/ant-uni-bremen/CMDNet, by E. Beck, C. Bockelmann and A. Dekorsy.
SPHERE_DECODER = {(16, 6): 1.07e-2, (16, 8): 9.99e-4, (32, 6): 6.5e-3, (32, 8): 4.31e-4}


def problem_of(observation, prior):
    graph = observation.bit_graph()
    groups = Groups.of(graph, graph.matched, observation.chip_noise_variance, prior)
    return groups.problem(groups.everyone())


@pytest.mark.parametrize("has_priors", [False, True])
@pytest.mark.parametrize(("samples", "users"), [(10, 8), (4, 9), (3, 1)])
def test_a_full_beam_equals_enumeration(samples, users, has_priors):
    observation, bits, model = gaussian_model(samples, users, 0.2)
    prior = 3 * torch.randn(bits.shape, generator=seeded(1), dtype=bits.dtype) if has_priors else None
    assert_close(uwb.KBest(2**users)(observation, prior).llr, exact_llr(*model, prior=prior))


@pytest.mark.parametrize("complex_taps", [False, True])
@pytest.mark.parametrize("timing", TIMINGS)
def test_a_full_beam_equals_enumeration_on_pulses(timing, complex_taps):
    link, _, received = small_link(timing, complex_taps)
    llr = uwb.KBest(2**9)(uwb.Rake(2)(received, link, 0.2)).llr
    for packet in range(2):
        model = real_rows(received[packet])[None, :, None], real_rows(bit_matrix(link, packet))[None], 0.2
        assert_close(llr[packet].flatten(), exact_llr(*model).flatten())


@pytest.mark.parametrize("is_guided", [False, True])
def test_the_beam_keeps_the_paths_that_a_plain_loop_keeps(is_guided):
    """The plain loop scores a path by its cost, with the other bits integrated over their Gaussians."""
    observation, bits, _ = gaussian_model(16, 21, 0.1, batch=2, symbols=1)
    problem = problem_of(observation, torch.randn(bits.shape, generator=seeded(1), dtype=bits.dtype))
    guide = guide_from_hot_ep(problem, 3, 2) if is_guided else guide_from_priors(problem)
    tree = tree_of(problem, guide)
    found = beam_search(tree, width=5, wanted=5)

    for group, order in enumerate(tree.order):
        gram, matched = problem.gram[group][order][:, order], problem.matched[group, order]
        prior, precision, shift = (part[group, order] for part in (problem.prior, *guide))

        def cost(path, gram=gram, matched=matched, prior=prior, precision=precision, shift=shift):
            known, path = len(path), torch.tensor(path, dtype=gram.dtype)
            pull = (matched + shift)[known:] - gram[known:, :known] @ path
            rest = pull @ torch.linalg.solve((gram + precision.diag())[known:, known:], pull)
            return path @ gram[:known, :known] @ path - (2 * matched + prior)[:known] @ path - rest

        paths = [[]]
        for _ in order:
            paths = sorted(([*path, bit] for path in paths for bit in (1, -1)), key=cost)[:5]
        assert found[group][:, order].tolist() == paths


@pytest.mark.parametrize("variance", [1e-3, 1e-6, 1e-12])
def test_it_separates_more_users_than_samples_at_any_high_snr(variance):
    observation, bits, _ = gaussian_model(14, 18, variance, dtype=torch.float32)
    llr = uwb.KBest(64)(observation).llr
    assert llr.isfinite().all()
    assert errors(llr, bits) == 0
    assert errors(uwb.Lmmse()(observation).llr, bits) > 20


@pytest.mark.parametrize(
    ("antennas", "ebn0_db", "packets"),
    [
        (16, 6, 3000),
        pytest.param(16, 8, 40_000, marks=pytest.mark.slow),
        pytest.param(32, 6, 4000, marks=pytest.mark.slow),
        pytest.param(32, 8, 30_000, marks=pytest.mark.slow),
    ],
)
def test_it_matches_the_published_sphere_decoder(antennas, ebn0_db, packets):
    generator = seeded(antennas + ebn0_db)
    data = uwb.FixedData([qpsk_pair(antennas, ebn0_db, 1000, generator) for _ in range(packets // 1000)])
    (row,) = uwb.evaluate_data(data, {"k_best": uwb.KBest(antennas**2 // 4)}).rows
    published = SPHERE_DECODER[antennas, ebn0_db]
    # The published rates come without counts, and are those of the likeliest word and not bit.
    assert abs(row.ber - published) < 3.5 * standard_error(row) + 0.1 * published


@pytest.mark.parametrize("width", [0, 2.5, 2**19, "wide"])
def test_a_bad_width_is_refused(width):
    for kind in (uwb.KBest, uwb.Search):
        with pytest.raises(uwb.InputError, match="width"):
            kind(width=width)
