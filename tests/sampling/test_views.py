"""Every view of a link with several samples in a chip, against its signatures written out."""

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import random_channel, real_rows, seeded, turbo

RECEIVERS = {
    "antennas": {"antennas": 3},
    "doublets": {"samples_per_chip": 4, "timing": "continuous", "pulse": uwb.Doublet(0.8)},
    "both": {"antennas": 2, "samples_per_chip": 2, "timing": "continuous", "pulse": "rrc"},
}
TIMINGS = {
    "guard": {"chips_per_frame": 20},
    "sparse": {"chips_per_frame": 400, "users": 13, "symbols": 2},
    "crowded": {"chips_per_frame": 18, "users": 13, "symbols": 2},
    "delays": {"chips_per_frame": 5, "guard": False, "max_delay": 13},
}
every_link = pytest.mark.parametrize(
    ("receiver", "timing", "is_complex"),
    [
        (one, timing, (row + column) % 2 == 1)
        for row, one in enumerate(RECEIVERS)
        for column, timing in enumerate(TIMINGS)
    ],
)


def scenario_of(receiver, timing, is_complex, rake=None, **options):
    settings = {"users": 3, "frames_per_symbol": 2, "symbols": 4, "interferer_db": 2}
    settings |= RECEIVERS[receiver] | TIMINGS[timing] | {"pilots": options.pop("pilots", 0)}
    pulse = settings.pop("pulse", "sinc")
    channel = random_channel(4, is_complex)
    return uwb.Scenario(
        system=uwb.System(**settings), channel=channel, rake=rake or uwb.Rake(2), pulse=pulse, **options
    )


def pulse_columns(link, taps):
    """Return [real samples, users, pulses] of the first packet: each pulse's taps at its place."""
    stride = link.sampling.stride
    columns = torch.zeros(link.chips, *link.hops.shape[1:], dtype=taps.dtype)
    for user in range(link.users):
        for frame in range(link.hops.shape[2]):
            chip = int(link.delays[0, user] + frame * link.chips_per_frame + link.hops[0, user, frame])
            columns[chip * stride : chip * stride + taps.shape[2], user, frame] = taps[0, user]
    return real_rows(columns).double()


def signatures(link):
    """Return [real samples, users * symbols] of the first packet."""
    spread = pulse_columns(link, link.taps) * link.polarity[0] / link.frames_per_symbol**0.5
    return spread.unflatten(2, (link.symbols, -1)).sum(3).flatten(1)


def in_time_order(per_pulse):
    return per_pulse[:, :, 0].mT.flatten().double()


@every_link
def test_the_simulated_views_are_those_of_the_written_out_signal(receiver, timing, is_complex):
    packets = uwb.simulate(scenario_of(receiver, timing, is_complex), 2, seeded())
    link, seen = packets.link, packets.observe(6)
    matrix, received = signatures(link), real_rows(seen.received()[0]).double()
    close = {"atol": 2e-3, "rtol": 1e-3}

    assert_close(
        real_rows(packets.observe(120).received()[0]).double(), matrix @ packets.bits[0].flatten().double(), **close
    )
    assert_close(link.transmit(packets.bits), packets.observe(120).received(), **close)
    fingers = link.taps[..., : (link.sampling.margin + 2) * link.sampling.stride]
    assert_close(in_time_order(seen.samples), pulse_columns(link, fingers).flatten(1).T @ received, **close)

    graph, values = seen.bit_graph(), torch.randn(packets.bits.shape, generator=seeded(1))
    assert_close(graph.matched[0].flatten().double(), matrix.T @ received, **close)
    assert_close(
        graph.multiply(values)[0].flatten().double(), matrix.T @ matrix @ values[0].flatten().double(), **close
    )
    chips = seen.chips()
    on_chips = chips.total(chips.amplitude * uwb.per_bit(packets.bits))[0].T.flatten().double()
    assert_close(on_chips, matrix @ packets.bits[0].flatten().double(), **close)


@every_link
def test_the_noise_is_white_on_the_samples(receiver, timing, is_complex):
    packets = uwb.simulate(scenario_of(receiver, timing, is_complex), 40, seeded())
    noise = packets.observe(0).received() - packets.link.transmit(packets.bits)
    noise = torch.view_as_real(noise) if is_complex else noise
    tolerance = 5 / noise[:, 1:].numel() ** 0.5
    assert noise.square().mean() == pytest.approx(1, abs=2**0.5 * tolerance)
    assert (noise[:, 1:] * noise[:, :-1]).mean().abs() < tolerance


@every_link
@pytest.mark.parametrize("rake", [uwb.Rake(), uwb.Rake(2, "strongest")], ids=["all", "strongest"])
def test_lmmse_is_that_of_the_rakes_samples(receiver, timing, is_complex, rake):
    packets = uwb.simulate(scenario_of(receiver, timing, is_complex, rake), 1, seeded())
    link, seen = packets.link, packets.observe(6)
    fingers = seen.collisions.fingers
    chips_used = fingers.unflatten(2, (-1, link.sampling.stride)).any(3).sum(2)
    assert rake.fingers is None or (chips_used == 2).all()

    combiner = pulse_columns(link, fingers).flatten(1)
    projected = combiner @ torch.linalg.lstsq(combiner, signatures(link), driver="gelsd").solution
    received = real_rows(seen.received()[0]).double()
    plain = uwb.Observation.from_matrix(received[None, :, None], projected[None], 10**-0.6)
    assert_close(uwb.Lmmse()(seen).llr.flatten().double(), uwb.Lmmse()(plain).llr.flatten(), atol=0.02, rtol=0.01)


@every_link
def test_the_papers_terms_are_one_for_each_chip(receiver, timing, is_complex):
    """A term is the product of a finger and a tap over all samples of their chip."""
    packets = uwb.simulate(scenario_of(receiver, timing, is_complex), 1, seeded())
    link, collisions = packets.link, packets.collisions
    stride = link.sampling.stride

    def by_chip(taps):
        columns = pulse_columns(link, taps).flatten(1)
        return columns.view(-1, link.chips // stride, stride, columns.shape[1]).transpose(0, 1).flatten(1, 2)

    fingers, taps = by_chip(collisions.fingers), by_chip(link.taps)
    terms = fingers.mT @ taps * (1 - torch.eye(taps.shape[2])) / link.frames_per_symbol**0.5
    is_strong = taps.norm(dim=1)[:, None] >= 10**-0.3 * fingers.norm(dim=1)[..., None]
    strong, weak_power = collisions.split(3)
    close = {"atol": 1e-4, "rtol": 1e-3}
    assert_close(in_time_order(collisions.power()), terms.square().sum((0, 2)), **close)
    assert_close(in_time_order(weak_power), (terms * ~is_strong).square().sum((0, 2)), **close)
    assert_close(in_time_order(strong.true_power()), (terms * is_strong).sum(0).square().sum(1), **close)
    assert uwb.count_collisions(link, uwb.Rake(2)).flatten().tolist() == (terms != 0).any(0).sum(1).tolist()

    edges = collisions.edges()
    own, landing = edges.terms()
    assert_close((own.conj() * landing).real.sum(1).abs() / 2**0.5, edges.gain.abs(), **close)


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_the_serial_detector_gives_the_llrs_of_the_whole_packet(receiver):
    packets = uwb.simulate(scenario_of(receiver, "delays", False), 1, seeded())
    link, seen = packets.link, packets.observe(6)
    serial = uwb.SerialDetector(turbo(), link, uwb.Rake(2), 10**-0.6, step=1)
    llr = torch.cat([serial.push(chunk) for chunk in seen.received().split(37, 1)], 2)
    assert_close(llr, turbo()(seen).llr, atol=1e-2, rtol=1e-2)


def test_two_antennas_give_the_sum_of_their_own_graphs():
    packets = uwb.simulate(scenario_of("antennas", "delays", True, uwb.Rake()), 2, seeded())
    link, seen = packets.link, packets.observe(6)
    received, taps = seen.received(by_antenna=True), link.sampling.by_antenna(link.taps)
    assert received.shape == (2, 3, link.chips // 3)
    graphs = []
    for antenna in range(3):
        alone = uwb.Link(taps[:, :, antenna], link.hops, link.polarity, 2, 5, link.delays)
        graphs.append(uwb.Rake()(received[:, antenna], alone, 0.1).bit_graph())
    assert_close(seen.bit_graph().gram(), sum(graph.gram() for graph in graphs), atol=1e-5, rtol=1e-4)
    assert_close(seen.bit_graph().matched, sum(graph.matched for graph in graphs), atol=2e-3, rtol=1e-3)
    assert_close(seen.with_received(2 * received).samples, 2 * seen.samples, atol=2e-3, rtol=1e-3)


@every_link
def test_estimated_taps_come_near_the_true_ones(receiver, timing, is_complex):
    scenario = scenario_of(receiver, timing, is_complex)
    system = uwb.System(
        **{key: value for key, value in vars(scenario.system).items() if key[0] != "_"} | {"symbols": 60, "pilots": 58}
    )
    estimated = uwb.Scenario(
        system=system, channel=scenario.channel, rake=uwb.Rake(), pulse=scenario.pulse, estimation="pilots"
    )
    packets = uwb.simulate(estimated, 1, seeded())
    seen = packets.observe(40)
    assert (seen.link.taps - packets.taps).abs().square().sum(2).max() < 0.02
    assert torch.equal(uwb.Lmmse()(seen).llr.sign(), packets.bits)


def test_a_link_of_ones_own_keeps_its_hops_in_chips():
    taps = torch.tensor([[[1.0, 2.0, 3.0, 4.0]]])
    link = uwb.Link(taps, torch.tensor([[[1]]]), torch.tensor([[[1]]]), 1, 2, sampling=uwb.Sampling(antennas=2))
    assert link.sampling.by_antenna(link.transmit(torch.ones(1, 1, 1))).tolist() == [[[0, 1, 3], [0, 2, 4]]]
    with pytest.raises(uwb.InputError, match="whole chips of 3 samples"):
        uwb.Link(taps, link.hops, link.polarity, 1, 2, sampling=uwb.Sampling(antennas=3))
