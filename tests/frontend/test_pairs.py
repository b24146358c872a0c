"""The two layouts of pairs, and the indexing under them, against plain loops."""

import itertools

import pytest
import torch
from hypothesis import given, strategies as st
from torch.autograd import forward_ad

import thiruwb_torch as uwb
from tests.helpers import seeded, small_link, turbo
from thiruwb_torch._kernels import indexing
from thiruwb_torch.frontend import neighbours
from thiruwb_torch.frontend.grid import pair_grid
from thiruwb_torch.link.link import pulses_of
from thiruwb_torch.link.pulses import Pulses


@pytest.mark.parametrize("most", [0, 1, 8, 9, 255, 256, 700])
def test_places_are_grouped_by_value(most, either_spelling):
    counts = torch.randint(most + 1, (3, 40), generator=seeded()).index_fill(1, torch.tensor([7]), most)
    flat = counts.flatten().tolist()
    expected = [(value, [n for n, one in enumerate(flat) if one == value]) for value in sorted(set(flat) - {0})]
    assert [(value, places.tolist()) for value, places in indexing.places_by_value(counts).items()] == expected
    assert indexing.places_of(counts.T > 0).tolist() == [n for n, one in enumerate(counts.T.flatten()) if one]


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
def test_a_sort_with_places_is_stable(dtype, either_spelling):
    most = torch.iinfo(dtype).max
    keys = torch.tensor([0, 1, 7, -3, most, -most - 1], dtype=dtype)[torch.randint(6, (300,), generator=seeded())]
    found, places = indexing.sorted_with_places(keys)
    assert found.dtype == dtype
    assert places.tolist() == sorted(range(300), key=keys.tolist().__getitem__)
    assert found.tolist() == sorted(keys.tolist())


def test_taking_keeps_a_forward_derivative():
    with forward_ad.dual_level(), torch.no_grad():
        taken = indexing.take(forward_ad.make_dual(torch.ones(3), torch.arange(3.0)), torch.tensor([2, 1]))
        assert forward_ad.unpack_dual(taken).tangent.tolist() == [2, 1]


def test_a_functional_gradient_equals_that_of_autograd():
    link, _, received = small_link("delays")

    def total(chips):
        return turbo("exact")(uwb.Rake(3)(chips, link, 0.2)).llr.sum()

    expected = torch.autograd.grad(total(received.requires_grad_()), received)[0]
    torch.testing.assert_close(torch.func.grad(total)(received.detach()), expected)


def drawn_pulses(**settings):
    system = uwb.System(frames_per_symbol=2, symbols=2, guard=False, **settings)
    return pulses_of(system.draw_link(uwb.FlatChannel(), 2, seeded()), torch.float32)


@given(users=st.integers(1, 7), chips=st.integers(1, 30), taps=st.integers(1, 12), span=st.integers(1, 12))
def test_a_list_holds_each_overlapping_pair_once(users, chips, taps, span):
    pulses, span = drawn_pulses(users=users, chips_per_frame=chips, max_delay=9), min(span, taps)
    pairs, starts = neighbours.pair_list(pulses, span, taps), pulses.starts()
    places = list(itertools.product(*map(range, starts.shape)))
    expected = [
        (n, m, ((own[2] * users + own[0]) * users + other[0]) * len(pairs.lags) + pairs.lags.index(lag))
        for (n, (own, start)), (m, (other, other_start)) in itertools.permutations(
            enumerate(zip(places, starts.flatten().tolist(), strict=True)), 2
        )
        if own[2] == other[2] and -span < (lag := start - other_start) < taps
    ]
    for listed, end in ((pairs, len(places)), (pairs.of_first_user(pairs.cell)[0], len(places) // users)):
        found = zip(listed.own.tolist(), listed.other.tolist(), listed.cell.tolist(), strict=True)
        assert sorted(found) == [pair for pair in expected if pair[0] < end]


@pytest.mark.parametrize("users", [1, 2, 13, 64])
@pytest.mark.parametrize("reach", [19, 2**28 - 1])
def test_sorting_isolated_frames_one_by_one_gives_the_same_pairs(users, reach, either_spelling):
    # The packets' offsets differ by more than a frame, though no packet's own do. The long frames need 64 bits.
    offset = torch.randint(20, (users, 2, 3, 4), generator=seeded()).int() + torch.tensor([[90], [0], [40]]).int()

    def listed(stated_reach):
        pairs = neighbours.pair_list(Pulses(offset, offset.float(), reach + 5, stated_reach), 3, 5)
        return sorted(zip(pairs.own.tolist(), pairs.other.tolist(), pairs.cell.tolist(), strict=True))

    assert listed(reach) == listed(reach + 200)


@pytest.mark.parametrize("max_delay", [0, 99])
def test_a_block_that_needs_long_indices_has_the_same_samples(max_delay, monkeypatch, either_spelling):
    system = uwb.System(users=30, chips_per_frame=600, symbols=20, max_delay=max_delay)
    short = uwb.simulate(uwb.Scenario(system=system), 2, seeded())
    assert short.collisions.pairs.other.dtype == torch.int32
    monkeypatch.setattr(neighbours, "_type_for", lambda _: torch.int64)
    long = uwb.simulate(uwb.Scenario(system=system), 2, seeded())
    assert long.collisions.pairs.other.dtype == torch.int64
    assert torch.equal(short.signal, long.signal)
    assert torch.equal(short.noise, long.noise)


def test_a_tie_is_not_less(either_spelling):
    left = torch.tensor([-1, 2, 3], dtype=torch.int32)
    assert indexing.is_less(left, 2).tolist() == [True, False, False]
    assert indexing.is_less(left, torch.tensor([-1, 3, 0])).tolist() == [False, True, False]


def test_too_many_pairs_are_refused_before_they_are_listed(monkeypatch):
    monkeypatch.setattr(neighbours, "MAX_PAIRS", 1000)
    with pytest.raises(uwb.InputError, match="1,520 pairs of pulses overlap"):
        neighbours.pair_list(drawn_pulses(users=20, chips_per_frame=1), 1, 1)


@pytest.mark.parametrize("users", [2, 9, 10, 12, 13, 300])
@pytest.mark.parametrize("layout", [pair_grid, neighbours.pair_list])
def test_each_pulse_finds_its_chosen_pairs(users, layout):
    pairs = layout(drawn_pulses(users=users, chips_per_frame=1), 1, 1)
    weight = (torch.rand(pairs.cell.shape, generator=seeded()) < min(0.7, 5 / users)).float()
    owner = pairs.of_own(torch.arange(users * 8).view(pairs.shape)).expand_as(weight).flatten()
    (count, find), found = pairs.choose(weight), []
    for size, pulses in indexing.places_by_value(count).items():
        found.append(find(pulses, size).flatten())
        assert torch.equal(owner[found[-1]], pulses.repeat(size))
    assert sorted(torch.cat(found).tolist()) == weight.flatten().nonzero()[:, 0].tolist()


@pytest.mark.parametrize("timing", ["guard", "delays"])
def test_the_first_user_of_the_first_user_is_the_same(timing):
    link, _, received = small_link(timing)
    whole, bits = uwb.Rake(3)(received, link, 0.2), torch.randn(3, 2, 2, 3, generator=seeded()).double()
    twice = whole.of_first_user().of_first_user().collisions
    torch.testing.assert_close(twice.interference(bits), whole.collisions.interference(bits)[:1])


@pytest.mark.parametrize("first_only", [False, True])
@pytest.mark.parametrize("users", [2, 13, 14, 25, 26, 48])
def test_totals_on_a_grid_and_their_gradients_are_the_plain_sums(users, first_only):
    pairs = pair_grid(drawn_pulses(users=users, chips_per_frame=1), 1, 1)
    weights, values, direction = (
        torch.randn(shape, generator=seeded(seed), dtype=torch.float64, requires_grad=True)
        for seed, shape in enumerate((pairs.cell.shape, pairs.shape, pairs.shape))
    )
    pairs, own = pairs.of_first_user(weights) if first_only else (pairs, weights)
    products = own * torch.stack([values.roll(-n, 0) for n in range(1, users)])[:, : pairs.shape[0]]
    found = [products.sum(0), pairs.total(products), pairs.weighted_total(own, values)]
    slopes = [torch.autograd.grad(one, (weights, values), direction[: len(one)], retain_graph=True) for one in found]
    torch.testing.assert_close(found[1:], 2 * found[:1])
    torch.testing.assert_close(slopes[1:], 2 * slopes[:1])
