"""Every `LinearModel` against dense algebra on the written-out signatures."""

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import TIMINGS, bit_matrix, real_rows, seeded, small_link

LINKS = {timing: {"timing": timing} for timing in TIMINGS} | {"complex": {"complex_taps": True}}


def from_link(timing="guard", complex_taps=False):
    """An observation over all taps, with each packet's H [samples, users * symbols] and y [samples]."""
    link, _, received = small_link(timing, complex_taps)
    dense = [(real_rows(bit_matrix(link, packet)), real_rows(received[packet])) for packet in range(2)]
    return uwb.Rake()(received, link, 0.2), dense


def from_matrix(dtype):
    matrix = torch.randn(2, 4, 5, generator=seeded(), dtype=dtype)
    received = torch.randn(2, 4, 3, generator=seeded(1), dtype=dtype)
    each_symbol = torch.eye(3, dtype=torch.float64)
    dense = [
        (torch.kron(real_rows(h), each_symbol), real_rows(y).flatten()) for h, y in zip(matrix, received, strict=True)
    ]
    return uwb.Observation.from_matrix(received, matrix, 0.2), dense


@pytest.fixture(params=[*LINKS, torch.float64, torch.complex128], ids=str)
def case(request):
    return from_link(**LINKS[request.param]) if request.param in LINKS else from_matrix(request.param)


@pytest.mark.parametrize("view", ["bit_graph", "joint_model"])
def test_products_solutions_and_costs_are_those_of_the_dense_matrix(case, view):
    observation, dense = case
    model = getattr(observation, view)()
    assert isinstance(model, uwb.LinearModel)
    values, shift, ridge = torch.rand(3, *model.matched.shape, generator=seeded(2), dtype=torch.float64) + 0.1
    solution, spread = model.solve(ridge, shift)
    for packet, (matrix, received) in enumerate(dense):
        gram, matched, vector = matrix.T @ matrix, matrix.T @ received, values[packet].flatten()
        inverse = torch.linalg.inv(gram + ridge[packet].flatten().diag())
        expected = [
            (model.matched, matched),
            (model.multiply(values), gram @ vector),
            (model.multiply_squared(values), gram**2 @ vector),
            (model.multiply_squared(values, diagonal=False), (gram - gram.diag().diag()) ** 2 @ vector),
            (solution, inverse @ (matched + shift[packet].flatten())),
            (spread, inverse.diag()),
        ]
        for found, right in expected:
            assert_close(found[packet].flatten(), right, rtol=1e-6, atol=1e-6)
        residual_energy = (received - matrix @ vector).square().sum()
        assert_close(model.cost(values)[packet].sum() + received.square().sum(), residual_energy, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("view", ["bit_graph", "joint_model"])
def test_the_groups_of_the_gram_matrix_are_those_of_the_values(case, view):
    model = getattr(case[0], view)()
    values = torch.randn(model.matched.shape, generator=seeded(), dtype=torch.float64)
    grouped = model.to_groups(values)
    by_gram = (model.gram() @ grouped[..., None])[..., 0]
    assert_close(model.from_groups(by_gram), model.multiply(values))
    assert_close(model.cost(values), (grouped * (by_gram - 2 * model.to_groups(model.matched))).sum(2))


def test_a_graph_solves_around_the_slots_that_a_delayed_user_leaves_empty():
    system = uwb.System(users=3, frames_per_symbol=1, chips_per_frame=1, symbols=4, max_delay=3, guard=False)
    scenario = uwb.Scenario(system=system, channel=uwb.FlatChannel(), rake=uwb.Rake())
    observation = uwb.simulate(scenario, 3, seeded()).to(torch.float64).observe(6)
    assert observation.bit_graph().gram().shape[1] > 4
    ridge = torch.tensor(0.3)
    assert_close(observation.bit_graph().solve(ridge), observation.joint_model().solve(ridge), rtol=1e-3, atol=1e-3)
