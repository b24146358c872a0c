"""What a detector believes changes its model of the packets, and never the packets."""

import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import bit_matrix, real_rows, seeded, small_link, small_scenario

SCENARIOS = {
    "guard": small_scenario(),
    "sparse": small_scenario(chips_per_frame=90, complex_taps=True),
    "delays": small_scenario("delays"),
    "sparse with delays": small_scenario("delays", chips_per_frame=90),
    "wrong taps": small_scenario(estimation_error_db=-5),
    "told pilots": small_scenario("delays", symbols=8, pilots=4),
    "estimated": replace(small_scenario("delays", symbols=8, pilots=4), estimation="pilots"),
    "estimated, sparse": replace(
        small_scenario("delays", symbols=8, pilots=4, chips_per_frame=90), estimation="pilots"
    ),
    "impaired": replace(small_scenario("delays"), impairments=[uwb.Impulsive()]),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_received_chips_do_not_depend_on_any_field_of_the_observation(name):
    packets = uwb.simulate(SCENARIOS[name], 2, seeded())
    expected, seen = packets.observe(3).received(), packets.observe(3)
    seen.chip_noise_variance.mul_(0.3)
    seen.received().zero_()
    seen.chips().samples.zero_()
    assert_close(seen.received(), expected)
    assert_close(replace(seen, chip_noise_variance=torch.zeros(2)).received(), expected)
    assert_close(replace(seen, collisions=seen.collisions.strongest(0)[0]).received(), expected)
    assert_close(seen.believing(0.5, 2.0).received(), expected)


def test_an_observation_that_is_built_from_packets_gets_their_chips_at_its_noise():
    packets = uwb.simulate(small_scenario(), 2, seeded())
    seen = packets.observe(3)
    parts = (seen.samples, seen.amplitude, seen.noise_variance, seen.chip_noise_variance, seen.collisions)
    assert_close(uwb.Observation(*parts, packets.source).received(), seen.received())


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_source_has_no_public_members(name):
    source = uwb.simulate(SCENARIOS[name], 2, seeded()).observe(3).source
    assert [member for member in dir(source) if not member.startswith("_")] == ["to"]
    assert "tensor" not in repr(source)


@pytest.mark.parametrize(
    "name", ["guard", "sparse", "delays", "sparse with delays", "told pilots", "estimated", "estimated, sparse"]
)
def test_what_a_link_transmits_can_be_subtracted_from_what_was_received(name):
    packets = uwb.simulate(SCENARIOS[name], 2, seeded())
    seen = packets.observe(100)
    for link in (seen.link, packets.link, uwb.Link.cat([packets.link[0], packets.link[1]])):
        left = seen.received() - link.transmit(packets.bits)
        assert left.abs().max() < (0.2 if "estimated" in name else 1e-3)


@pytest.mark.parametrize("fingers", [2, None])
@pytest.mark.parametrize("timing", ["guard", "delays"])
def test_believing_scales_the_noise_and_the_correlations_of_the_graph(timing, fingers):
    link, _, received = small_link(timing, complex_taps=True, batch=1)
    believed = uwb.Rake(fingers)(received, link, 0.2).believing(3.0, 0.5).believing(0.5, 1.2)
    signatures = real_rows(bit_matrix(link, 0))
    gram = signatures.T @ signatures
    gram = gram * (0.6 + 0.4 * torch.eye(len(gram)))
    values = torch.randn(1, 3, 3, generator=seeded(), dtype=torch.float64)
    for seen in (believed, believed.with_received(received), believed.without(0 * values)):
        graph = seen.bit_graph()
        assert_close(graph.matched.flatten(), signatures.T @ real_rows(received[0]))
        assert_close(graph.multiply(values).flatten(), gram @ values.flatten())
        assert_close(seen.chip_noise_variance, torch.tensor([0.3], dtype=torch.float64))


@pytest.mark.parametrize("fingers", [2, None])
def test_believing_in_no_interference_gives_every_detector_the_llrs_of_a_lone_user(fingers):
    link, _, received = small_link()
    seen = uwb.Rake(fingers)(received, link, 0.2)
    believed = seen.believing(2.0, 1e-6)
    on_all_taps = seen.bit_graph().matched / 0.2
    assert_close(uwb.Amp(3)(believed).llr, on_all_taps, atol=1e-3, rtol=1e-3)
    assert_close(uwb.TurboDetector(uwb.ChipCancellation())(believed).llr, on_all_taps, atol=1e-3, rtol=1e-3)
    assert_close(uwb.TurboDetector(uwb.Exact())(believed).llr, uwb.MrcRake()(seen).llr / 2, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("fingers", [2, None])
def test_believing_scales_the_colliders_of_the_joint_model(fingers):
    link, _, received = small_link(batch=1, symbols=1)
    seen = uwb.Rake(fingers)(received, link, 0.2)
    alone = torch.eye(3, dtype=torch.float64)[:, :, None, None, None]
    columns = [seen.amplitude * bits + 0.5 * seen.collisions.interference(bits) for bits in alone]
    gains = torch.stack(columns).flatten(1).T
    # The samples of unit chips give the covariance of the samples' noise.
    combining = torch.stack([seen.with_received(chip[None]).samples.flatten() for chip in torch.eye(link.chips)])
    whitened = torch.linalg.solve(combining.T @ combining, gains)
    gram, statistic = seen.believing(1.0, 0.5).joint_model().dense()
    assert_close(gram[0], gains.T @ whitened, atol=1e-6, rtol=1e-6)
    assert_close(statistic[0], whitened.T @ seen.samples.flatten(), atol=1e-6, rtol=1e-6)


def test_a_noise_factor_for_each_packet_serves_all_views_and_one_for_each_pulse_only_the_samples():
    seen = uwb.simulate(small_scenario(), 2, seeded()).observe(10 * math.log10(2))
    assert_close(
        seen.believing(torch.tensor([[1.0], [3.0]])).chips().gaussian_variance.flatten(), torch.tensor([0.5, 1.5])
    )
    by_pulse = seen.believing(torch.full(seen.shape, 2.0))
    assert_close(uwb.MrcRake()(by_pulse).llr, uwb.MrcRake()(seen).llr / 2)
    for view in (by_pulse.bit_graph, by_pulse.chips, by_pulse.joint_model):
        with pytest.raises(uwb.InputError, match="differ by pulse"):
            view()


@pytest.mark.parametrize(
    ("belief", "message"),
    [
        ({"noise": -1.0}, "positive noise"),
        ({"interference": 0}, "positive interference"),
        ({"noise": torch.ones(2)}, r"noise of shape \[2\]; .* \[batch, 1\]"),
    ],
)
def test_a_senseless_belief_is_refused(belief, message):
    with pytest.raises(uwb.InputError, match=message):
        uwb.simulate(small_scenario(), 2, seeded()).observe(3).believing(**belief)
