"""The views that a detector may look at, against matrices that are written out loop by loop."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close
from torch.utils import _pytree as pytree

import thiruwb_torch as uwb
from tests.captures.air import detect, on_air
from tests.helpers import (
    SIGMAS,
    TIMINGS,
    bit_matrix,
    random_channel,
    real_rows,
    seeded,
    small_link,
    small_scenario,
    turbo,
    with_taps,
)  # fmt: skip
from thiruwb_torch.recordings.captures.pilots.acquire import Search

VARIANCE = 0.2
UNEVEN = {"signatures": [[2, 1], [1, -1], [0, 1]]}
LINKS = {
    **{timing: {"timing": timing} for timing in TIMINGS},
    "long delays": {"timing": "inter_frame", "max_delay": 70, "symbols": 5},
    "one frame": {"timing": "inter_frame", "frames_per_symbol": 1, "chips_per_frame": 2, "max_delay": 3, "symbols": 6},
    "one user": {"users": 1},
    "a list": {"users": 14, "chips_per_frame": 90},
    "uneven": {"timing": "delays", "code": UNEVEN},
}
SCENARIOS = {
    "guard": small_scenario(),
    "delays": small_scenario("delays", True),
    "sparse": small_scenario(complex_taps=True, chips_per_frame=90),
    "wrong taps": small_scenario("inter_frame", estimation_error_db=-10),
    "told pilots": small_scenario("delays", pilots=2, symbols=5),
    "estimated": replace(small_scenario("delays", True, pilots=6, symbols=9), estimation="pilots"),
    "estimated, sparse": replace(
        small_scenario(pilots=6, symbols=9, chips_per_frame=90, max_delay=200), estimation="pilots"
    ),
}
links = pytest.mark.parametrize(("name", "complex_taps"), [(name, kind) for name in LINKS for kind in (False, True)])


def observed(name, complex_taps, fingers=2):
    link, bits, received = small_link(complex_taps=complex_taps, **LINKS[name])
    return link, bits, received, uwb.Rake(fingers, "strongest")(received, link, VARIANCE)


def assert_graph_is_that_of(graph, link, received, **tolerance):
    values = torch.randn(graph.matched.shape, generator=seeded(), dtype=graph.matched.dtype)
    for packet in range(link.batch):
        matrix = real_rows(bit_matrix(link, packet).to(received.dtype))
        gram, own = matrix.T @ matrix, values[packet].flatten()
        expected = [matrix.T @ real_rows(received[packet, : link.chips]), gram.diagonal(), gram @ own, gram**2 @ own]
        expected.append(expected[-1] - gram.diagonal() ** 2 * own)
        found = [graph.matched, graph.energy, graph.multiply(values), graph.multiply_squared(values)]
        found.append(graph.multiply_squared(values, diagonal=False))
        assert_close([one[packet].flatten() for one in found], expected, **tolerance)
    by_groups = (graph.dense() * graph.to_groups(values)[..., None, :]).sum(3)
    assert_close(graph.from_groups(by_groups), graph.multiply(values), **tolerance)


@links
@pytest.mark.parametrize("fingers", [2, None])
def test_the_graph_of_bits(name, complex_taps, fingers):
    link, _, received, observation = observed(name, complex_taps, fingers)
    assert_graph_is_that_of(observation.bit_graph(), link, received, atol=1e-6, rtol=1e-6)


@links
def test_the_chips_have_one_form(name, complex_taps):
    link, bits, received, observation = observed(name, complex_taps)
    chips = observation.chips()

    def in_parts(values):
        return torch.view_as_real(values) if complex_taps else values[..., None]

    assert torch.equal(chips.samples, in_parts(received))
    assert chips.noise_variance.shape == chips.samples.shape
    assert_close(chips.total(chips.amplitude * uwb.per_bit(bits)), in_parts(link.transmit(bits)))
    assert_close((chips.amplitude * chips.at(chips.samples)).sum(1).transpose(0, 1), observation.bit_graph().matched)
    assert_close(observation.without(1e3 * bits).received(), received - link.transmit(bits))
    assert_close(observation.with_received(2 * received).samples, 2 * observation.samples)


@links
def test_the_edges_are_the_colliding_pairs(name, complex_taps):
    link, bits, _, observation = observed(name, complex_taps)
    collisions, edges = observation.collisions, observation.collisions.edges()
    count = edges.total(torch.ones(len(edges), dtype=torch.int64))
    if name != "uneven":
        assert torch.equal(count.permute(2, 0, 3, 1).flatten(2), uwb.count_collisions(link, uwb.Rake(2, "strongest")))
    features = torch.randn(*observation.shape, 3, generator=seeded(), dtype=torch.float64)
    found = edges.total(edges.gain[:, None] * edges.of_other(features) * edges.of_own(features))
    assert_close(found, torch.stack([collisions.interference(one) * one for one in features.unbind(4)], 4))
    fingers, taps = edges.terms()
    terms = (fingers.conj() * taps).real * edges.of_other(collisions.pulses.spreading)[:, None]
    assert_close([terms.sum(1), terms.square().sum(1)], [edges.gain, edges.power])
    assert_close(
        edges.with_gain(2 * edges.gain).interference(uwb.per_bit(bits)), 2 * collisions.interference(uwb.per_bit(bits))
    )
    first = collisions.of_first_user().edges()
    assert_close(
        first.total(first.gain * first.of_own(features[..., 0])), (edges.total(edges.gain) * features[..., 0])[:1]
    )


@pytest.mark.parametrize("name", SCENARIOS)
def test_simulated_views_are_those_of_the_received_chips_and_the_known_link(name):
    packets = uwb.simulate(SCENARIOS[name], 3, seeded())
    observation = packets.observe(8)
    link, received = observation.link, observation.received()
    again = SCENARIOS[name].rake(received, link, observation.chip_noise_variance)
    assert_close(again.samples, observation.samples, atol=0.03, rtol=0)
    assert_graph_is_that_of(observation.bit_graph(), link, received, atol=0.03, rtol=1e-4)
    assert torch.equal(
        observation.chips().samples.flatten(1),
        (torch.view_as_real(received) if received.is_complex() else received).flatten(1),
    )
    assert torch.equal(packets.link.hops, link.hops)
    assert torch.equal(packets.link.taps, link.taps) == (name in ("guard", "delays", "sparse", "told pilots"))
    if "estimated" not in name:
        assert_close(
            packets.observe(120).received()[:, : link.chips], packets.link.transmit(packets.bits), atol=1e-4, rtol=0
        )


@pytest.mark.parametrize("name", ["sparse", "estimated, sparse"])
def test_idle_chips_hold_the_true_noise(name):
    observation = uwb.simulate(SCENARIOS[name], 50, seeded()).observe(6)
    chips = observation.chips()
    idle = chips.samples[chips.total(chips.amplitude.abs()) == 0]
    assert observation.chips(idle=False).samples.shape[1] < chips.samples.shape[1] / 2
    assert abs(idle.square().mean() / 10**-0.6 - 1) < SIGMAS * (2 / len(idle)) ** 0.5


@pytest.mark.parametrize("timing", ["guard", "delays"])
def test_every_view_carries_gradients(timing):
    link, bits, received = small_link(timing, complex_taps=True, batch=1, symbols=2)

    def views(taps, chips):
        seen = uwb.Rake(2)(chips, with_taps(link, taps), VARIANCE)
        graph, edges, on_chips = seen.bit_graph(), seen.collisions.edges(), seen.chips()
        exact = edges.with_gain(edges.gain).marginalise(seen.samples, seen.amplitude, seen.noise_variance)
        found = [
            graph.matched,
            graph.multiply(bits),
            graph.multiply_squared(bits),
            graph.dense(),
            exact,
            *edges.terms(),
        ]
        found += [
            on_chips.amplitude * on_chips.at(on_chips.samples),
            seen.link.transmit(bits),
            seen.joint_model().solve(torch.ones(()))[0],
        ]
        return torch.stack([one.abs().square().sum() for one in found])

    assert torch.autograd.gradcheck(views, (link.taps.requires_grad_(), received.requires_grad_()), fast_mode=True)


def test_gradients_pass_through_the_idle_chips_of_a_simulation():
    def energy(powers_db):
        packets = uwb.simulate(small_scenario(chips_per_frame=90, powers_db=powers_db), 9, seeded())
        return packets.observe(120).received().square().sum()

    powers, step = torch.zeros(3, requires_grad=True), torch.tensor([0, 0.05, 0])
    expected = (energy(step.tolist()) - energy((-step).tolist())) / 0.1
    assert_close(torch.autograd.grad(energy(powers), powers)[0][1], expected, rtol=1e-2, atol=0)


def test_the_views_of_a_recording_include_its_carriers(tmp_path):
    class Checking(uwb.Detector):
        def forward(self, seen):
            graph, chips, edges = seen.bit_graph(), seen.chips(), seen.collisions.edges()
            values = torch.randn(graph.matched.shape, generator=seeded(), dtype=graph.matched.dtype)
            for found, signal in (
                (graph.matched, chips.samples),
                (graph.multiply(values), chips.total(chips.amplitude * uwb.per_bit(values))),
            ):
                assert_close(found, (chips.amplitude * chips.at(signal)).sum(1).transpose(0, 1), atol=1e-4, rtol=1e-4)
            fingers, taps = edges.terms()
            assert_close(
                (fingers.conj() * taps).real.sum(1) * edges.of_other(seen.collisions.pulses.spreading), edges.gain
            )
            carriers.append(
                seen.collisions.pulses.carrier is not None and seen.link.hops.max() < seen.link.chips_per_frame
            )
            return turbo()(seen)

    air, carriers = on_air(random_channel(4, True), powers_db=[0, 3], symbols=16, chips_per_frame=20, spread=300), []
    checking = Checking()
    checking.iterations = 2
    found = detect(air.save(tmp_path / "a.npz", air.samples(20)), {"a": checking}, Search(8))
    assert (set(map(bool, carriers)), any(air.errors(found.llr["a"]))) == ({True}, False)


def test_what_a_modulation_has_no_view_of_is_refused():
    seen = uwb.simulate(uwb.Scenario(system=uwb.System(symbols=2), modulation=uwb.Ppm()), 1, seeded()).observe(10)
    assert seen.chips().samples.shape[:2] == seen.received().shape
    for view in (seen.bit_graph, seen.collisions.edges, lambda: seen.link):
        with pytest.raises(uwb.InputError, match="antipodal symbols"):
            view()


def test_a_long_packet_has_a_linear_graph_and_no_dense_one():
    def graph(symbols):
        return uwb.simulate(small_scenario("delays", symbols=symbols), 1, seeded()).observe(5).bit_graph()

    assert graph(3000)._band.entries.numel() < 11 * graph(300)._band.entries.numel()
    with pytest.raises(uwb.InputError, match=r"set system\.symbols=1365"):
        graph(3000).dense()


@pytest.mark.parametrize("users", [3, 14])
@pytest.mark.parametrize("chips", [9, 200])
def test_the_layout_of_pairs_decides_no_numbers(users, chips, monkeypatch):
    found = []
    for on_grid in (True, False):
        monkeypatch.setattr("thiruwb_torch.frontend.collisions.suits_grid", lambda *_, answer=on_grid: answer)
        seen = uwb.simulate(small_scenario(users=users, chips_per_frame=chips), 4, seeded()).observe(3)
        assert seen.collisions.pairs.has_static_shapes == on_grid
        found.append((seen.samples, seen.received(), len(seen.collisions.edges())))
    assert_close(*found, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", SCENARIOS)
def test_packets_observations_and_links_are_trees_of_tensors(name):
    packets = uwb.simulate(SCENARIOS[name], 2, seeded())
    seen, detector = packets.observe(5), uwb.TurboDetector(uwb.ChipCancellation())
    copies = pytree.tree_map(torch.clone, {"packets": packets, "seen": seen, "link": packets.link})
    assert all(isinstance(leaf, torch.Tensor) for leaf in pytree.tree_leaves(copies))
    assert torch.equal(copies["link"].transmit(packets.bits), packets.link.transmit(packets.bits))
    for one in (detector, turbo("exact"), uwb.Lmmse()):
        assert_close([one(copies["seen"]).llr, one(copies["packets"].observe(5)).llr], 2 * [one(seen).llr])


def test_a_link_is_indexed_and_joined_along_its_batch():
    link, bits, _ = small_link("delays", batch=5)
    for index in (3, -1, slice(1, 4), [4, 0], torch.tensor([True, False, True, False, False])):
        chosen = torch.arange(5)[index].flatten()
        assert_close(link[index].transmit(bits[chosen]), link.transmit(bits)[chosen, : link[index].chips])
    loader = torch.utils.data.DataLoader(link, batch_size=2, collate_fn=uwb.Link.cat)
    assert_close(pytree.tree_leaves(uwb.Link.cat(list(loader))), pytree.tree_leaves(link))
    short = replace(link, taps=link.taps[..., :2], delays=None)
    joined = uwb.Link.cat([link, short])[5:]
    assert_close(joined.transmit(bits)[:, : short.chips], short.transmit(bits))
    with pytest.raises(uwb.InputError, match="of the same"):
        uwb.Link.cat([link, small_link(users=2)[0]])
