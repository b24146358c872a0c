"""Single precision gives the decisions of double precision, up to the strongest interferers that are admitted."""

import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import SIGMAS, budget, seeded, standard_error, turbo

DETECTORS = {
    "sic": turbo("sic", 4),
    "exact": turbo("exact", 4),
    "chip_sic": uwb.TurboDetector(uwb.ChipCancellation(), 6, damping=0.3),
    "chip_layered": uwb.LayeredDetector(uwb.ChipCancellation(), 4),
    "lmmse": uwb.Lmmse(),
    "decorrelator": uwb.Decorrelator(),
    "ep": uwb.ExpectationPropagation(3),
    "optimal": uwb.Optimal(),
}
NOISE = 10**-0.7


def system_at(interferer_db, **settings):
    return uwb.System(**{"users": 3, "chips_per_frame": 60, "symbols": 20, "interferer_db": interferer_db, **settings})


@pytest.mark.parametrize(("fingers", "max_delay"), [(25, 0), (None, 0), (None, 70)])
@pytest.mark.parametrize("interferer_db", [80, 100])
def test_the_same_packets_in_both_precisions(interferer_db, fingers, max_delay):
    generator, rake = seeded(), uwb.Rake(fingers)
    link = system_at(interferer_db, max_delay=max_delay).draw_link(uwb.Ieee3a(), 50, generator).to(torch.float64)
    received = link.transmit(link.random_bits(generator)) + link.random_noise(NOISE, generator)
    wide, narrow = rake(received, link, NOISE), rake(received.float(), link.to(torch.float32), NOISE)
    for label in DETECTORS.keys() - ({"optimal"} if max_delay else set()):
        expected, found = (DETECTORS[label](observation).llr[:, 0] for observation in (wide, narrow))
        # The LLRs spread by 4.5 about their mean of 10, so this moves a BER by under 1 %.
        assert (found - expected).square().mean().sqrt() < 0.2, label


@pytest.mark.parametrize("modulation", [None, uwb.Ppm(2, 4)])
def test_a_sweep_on_chips_reaches_the_bound(modulation):
    scenario = uwb.Scenario(system=system_at(100), rake=uwb.Rake(), modulation=modulation)
    results = uwb.evaluate(scenario, {"chip_sic": DETECTORS["chip_sic"]}, 7, stop=budget(8000))
    row, bound = results.curve("chip_sic")[0], results.curve("single_user")[0]
    assert abs(row.ber - bound.ber) < SIGMAS * (standard_error(row) + standard_error(bound))


def test_a_wider_spread_is_refused():
    system = uwb.System(users=3, powers_db=[0, -60, 60])
    uwb.Scenario(system=system)
    with pytest.raises(uwb.InputError, match="120 dB above a scored one"):
        uwb.Scenario(system=system, score="all")
