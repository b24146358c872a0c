import pytest
import torch
from hypothesis import given, strategies as st
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import pulse_matrix, random_channel, seeded, small_link, with_taps
from thiruwb_torch.frontend.rake import select_fingers
from thiruwb_torch.link.pulses import in_time_order, per_bit


@given(
    users=st.integers(1, 4),
    frames=st.integers(1, 3),
    chips=st.integers(1, 12),
    taps=st.integers(1, 6),
    max_delay=st.sampled_from([0, 0, 3, 40]),
    select=st.sampled_from(["first", "strongest", "all"]),
    complex_taps=st.booleans(),
)
def test_the_collision_model_explains_the_noiseless_samples(
    users, frames, chips, taps, max_delay, select, complex_taps
):
    system = uwb.System(
        users=users,
        frames_per_symbol=frames,
        chips_per_frame=chips,
        symbols=3,
        guard=chips > taps + 3,
        max_delay=max_delay,
    )
    link = system.draw_link(random_channel(taps, complex_taps), 2, seeded())
    bits = link.random_bits(seeded(1))
    seen = uwb.Rake((taps + 1) // 2, select)(link.transmit(bits), link, 1.0)
    assert_close(
        seen.samples, seen.amplitude * per_bit(bits) + seen.collisions.interference(per_bit(bits)), atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("threshold_db", [None, 3, -3])
@pytest.mark.parametrize("timing", ["guard", "inter_frame"])
def test_collision_counts_against_brute_force(threshold_db, timing):
    link, _, _ = small_link(timing, users=5)
    link = with_taps(link, link.taps * (link.taps.abs() > 0.3))
    rake = uwb.Rake(2, "strongest")
    taps = pulse_matrix(link, 1).abs().flatten(1)[:, None, :]
    fingers = pulse_matrix(link, 1, select_fingers(rake, link.taps)).abs().flatten(1)[:, :, None]
    meets = (taps > 0) & (fingers > 0)
    if threshold_db is not None:
        meets &= 10 * fingers.log10() - 10 * taps.log10() <= threshold_db
    expected = meets.any(0).fill_diagonal_(False).sum(1)
    assert uwb.count_collisions(link, rake, threshold_db)[1].flatten().tolist() == expected.tolist()


def test_counting_works_far_past_the_limit_of_enumeration():
    link = uwb.System(users=60, chips_per_frame=1, guard=False, symbols=2).draw_link(uwb.FlatChannel(), 1, seeded())
    assert (uwb.count_collisions(link, uwb.Rake()) == 59).all()


def test_packets_of_a_batch_do_not_meet():
    link, _, received = small_link("delays", batch=3)
    variance = torch.tensor([0.1, 0.2, 0.3], dtype=torch.float64)
    detector = uwb.TurboDetector(uwb.Exact())
    together = uwb.Rake(3)(received, link, variance)
    for n in range(3):
        one = uwb.Link(link.taps[[n]], link.hops[[n]], link.polarity[[n]], 2, 9, link.delays[[n]])
        alone = uwb.Rake(3)(received[[n]], one, variance[n])
        assert_close(in_time_order(alone.samples)[0], in_time_order(together.samples)[n])
        assert_close(detector(alone).llr[0], detector(together).llr[n])
