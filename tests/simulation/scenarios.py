"""Small scenarios that reach every layout of pulses and of noise."""

from dataclasses import replace

import thiruwb_torch as uwb
from tests.helpers import (
    TIMINGS,
    small_scenario,
    small_system,
)
from thiruwb_torch.link.link import link_of

SCENARIOS = {
    **{timing: small_scenario(timing) for timing in TIMINGS},
    "complex": small_scenario(complex_taps=True),
    "complex_inter_frame": small_scenario("inter_frame", complex_taps=True),
    "small_delays": small_scenario(chips_per_frame=9, guard=True, max_delay=1),
    "sparse": small_scenario("delays", chips_per_frame=14),
    "sparse_complex": small_scenario("inter_frame", complex_taps=True, chips_per_frame=9, symbols=6),
    "sparse_singular": uwb.Scenario(
        system=small_system("delays", users=4, chips_per_frame=5, symbols=8), channel=uwb.FlatChannel(), rake=uwb.Rake()
    ),
    "many_users": small_scenario(users=14, symbols=1),
    "many_sparse_users": small_scenario(users=14, symbols=1, chips_per_frame=80),
    "strongest": replace(small_scenario(), rake=uwb.Rake(2, "strongest")),
    "singular": uwb.Scenario(
        system=small_system(users=10, chips_per_frame=3), channel=uwb.FlatChannel(), rake=uwb.Rake()
    ),
    "estimated": small_scenario(estimation_error_db=-10),
    "estimated_complex_delays": small_scenario("delays", complex_taps=True, estimation_error_db=-10),
}


def known_link(draw):
    return link_of(draw.pulses, draw.known_taps)
