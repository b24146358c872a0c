import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import SIGMAS, TIMINGS, bit_matrix, random_channel, seeded, small_link


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("complex_taps", [False, True])
def test_transmit_is_the_sum_of_signatures(timing, complex_taps):
    link, bits, _ = small_link(timing, complex_taps)
    for packet, signal in enumerate(link.transmit(bits)):
        assert_close(signal, bit_matrix(link, packet) @ bits[packet].flatten().to(signal.dtype))


@pytest.mark.parametrize(("guard", "positions"), [(True, 6), (False, 10)])
def test_hops_and_polarities_are_uniform_and_independent(guard, positions):
    link = uwb.System(chips_per_frame=10, guard=guard).draw_link(random_channel(4), 10, seeded())
    seen = torch.bincount((2 * link.hops + (link.polarity > 0)).flatten())
    expected = link.hops.numel() / (2 * positions)
    assert len(seen) == 2 * positions
    assert (seen - expected).abs().max() < SIGMAS * math.sqrt(expected)


@pytest.mark.parametrize(("code", "repeats"), [("short", True), ("long", False)])
def test_codes(code, repeats):
    link = uwb.System(code=code, symbols=4).draw_link(random_channel(), 2, seeded())
    for values in (link.hops, link.polarity):
        assert torch.equal(values[..., 5:], values[..., :-5]) == repeats


def test_bits_are_balanced_and_independent():
    bits = uwb.simulate(uwb.Scenario(), 20, seeded()).bits
    for values in (bits, bits[:, 1:] * bits[:, :-1], bits[..., 1:] * bits[..., :-1]):
        assert abs(values.mean()) < SIGMAS / math.sqrt(values.numel())


def test_powers_and_delays():
    def draw(**settings):
        return uwb.System(users=3, symbols=1, **settings).draw_link(random_channel(), 50, seeded())

    assert_close((draw().taps ** 2).sum(-1), torch.tensor([1.0, 10, 10]).expand(50, 3))
    assert_close((draw(powers_db=[10, 0, 30]).taps ** 2).sum(-1), torch.tensor([1.0, 0.1, 100]).expand(50, 3))
    assert draw(max_delay=2).delays.unique().tolist() == [0, 1, 2]


def test_complex_noise_has_the_variance_in_each_dimension():
    link = uwb.System(symbols=20).draw_link(random_channel(complex_taps=True), 1, seeded())
    noise = link.random_noise(0.3, seeded())
    for part in (noise.real, noise.imag):
        assert abs(part.var() / 0.3 - 1) < SIGMAS * math.sqrt(2 / link.chips)


LINK, BITS, RECEIVED = small_link()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LINK.transmit((BITS + 1) / 2), "bits must hold only -1 and"),
        (lambda: LINK.transmit(BITS[0]), "bits must have shape"),
        (lambda: LINK.transmit(BITS.numpy()), "bits must be a torch.Tensor"),
        (lambda: LINK.transmit(BITS.to("meta")), "bits is on meta"),
        (lambda: replace(LINK, hops=LINK.hops + 9), "hops must lie from 0 to 8"),
        (lambda: replace(LINK, hops=LINK.hops.float()), "hops must hold integers"),
        (lambda: replace(LINK, hops=LINK.hops.to("meta")), "hops is on meta"),
        (lambda: replace(LINK, frames_per_symbol=4), "not a multiple of frames_per_symbol"),
        (lambda: replace(LINK, polarity=LINK.polarity * 0), "polarity must hold only"),
        (lambda: replace(LINK, delays=LINK.delays - 1), "delays must lie"),
        (lambda: replace(LINK, taps=LINK.taps / 0), "taps holds NaN or infinity"),
        (lambda: uwb.Rake()(RECEIVED[:, :20], LINK, 0.1), "received has 20 chips"),
        (lambda: uwb.Rake()(RECEIVED * math.nan, LINK, 0.1), "received holds NaN"),
        (lambda: uwb.Rake()(RECEIVED, LINK, 0.0), "noise_variance must be positive"),
        (lambda: uwb.Rake()(RECEIVED, LINK, torch.ones(3)), "noise_variance must have shape"),
        (lambda: uwb.Rake(5)(RECEIVED, LINK, 0.1), "fingers=5 exceeds"),
        (lambda: uwb.TurboDetector(uwb.Exact), "pulse_detector must be an instance"),
        (lambda: uwb.TurboDetector(uwb.Exact())(uwb.Rake()(RECEIVED, LINK, 1), BITS[0]), "prior must have shape"),
        (lambda: uwb.TurboDetector(uwb.Exact())(uwb.Rake()(RECEIVED, LINK, 1), BITS * math.nan), "prior holds NaN"),
        (lambda: uwb.GaussianApproximation(), "threshold_db or strongest"),
    ],
)
def test_errors_name_the_argument(call, message):
    with pytest.raises(uwb.InputError, match=message):
        call()
