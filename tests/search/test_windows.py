"""The windows of a graph whose symbols overlap, against its dense matrix."""

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import seeded, small_link


@pytest.mark.parametrize(("chips", "max_delay", "symbols"), [(3, 0, 9), (1, 5, 14), (2, 11, 2)])
def test_windows_are_uncoupled_blocks_of_g_that_hold_every_coupled_pair(chips, max_delay, symbols):
    link, _, received = small_link(guard=False, chips_per_frame=chips, max_delay=max_delay, symbols=symbols)
    graph = uwb.Rake()(received, link, 0.2).bit_graph()
    dense = graph.gram()[:, 0]
    values = torch.randn(graph.matched.shape, generator=seeded(), dtype=dense.dtype)

    is_held = torch.zeros_like(dense, dtype=torch.bool)
    for window in graph.windows():
        is_inside = window.from_groups(window.to_groups(torch.ones_like(values)))
        assert_close(window.multiply(values), is_inside * graph.multiply(is_inside * values))
        inside = graph.to_groups(is_inside) > 0
        is_held |= inside & inside.mT
    assert is_held[dense != 0].all()


def test_a_windows_groups_do_not_grow_with_the_packet():
    sizes = []
    for symbols in (30, 300):
        link, _, received = small_link(guard=False, chips_per_frame=3, max_delay=0, symbols=symbols)
        sizes.append(uwb.Rake()(received, link, 0.2).bit_graph().windows()[0].gram().shape)
    assert sizes[0][2:] == sizes[1][2:]
    assert sizes[1][1] <= 10 * sizes[0][1]
