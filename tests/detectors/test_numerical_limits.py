"""The detectors on the graph give usable LLRs where their arithmetic is at its limits."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import flat_scenario, seeded

DETECTORS = {"amp": uwb.Amp(), **{name: uwb.load_detector(name) for name in ("learned_amp", "oamp_net", "gepnet")}}


@pytest.mark.parametrize("estimation", ["pilots", "turbo"])
@pytest.mark.parametrize("name", DETECTORS)
def test_taps_that_the_prior_shrinks_to_almost_nothing_give_finite_llrs(name, estimation):
    scenario = replace(flat_scenario("all", users=8, chips_per_frame=10, symbols=12, pilots=4), estimation=estimation)
    packets, detector = uwb.simulate(scenario, 30, seeded()), DETECTORS[name]
    for snr_db in (-20, 0):
        seen = packets.observe(snr_db, detector)
        assert seen.bit_graph().energy.min() < 1e-12
        assert detector(seen).llr_by_iteration.isfinite().all()


@pytest.mark.parametrize("interferer_db", [0, 60])
@pytest.mark.parametrize("snr_db", [60, 80, 120])
def test_oamp_net_does_not_amplify_the_rounding_of_a_singular_graph(snr_db, interferer_db):
    scenario = flat_scenario(users=8, frames_per_symbol=1, chips_per_frame=6, symbols=20, interferer_db=interferer_db)
    packets, detector = uwb.simulate(scenario, 60, seeded()), DETECTORS["oamp_net"]
    moderate, high = (detector(packets.observe(point)).llr for point in (40, snr_db))
    assert high.isfinite().all()
    # Users on one chip cannot be told apart, and no SNR changes their share of the errors.
    rates = [float((llr * packets.bits <= 0).float().mean()) for llr in (moderate, high)]
    assert rates[1] == pytest.approx(rates[0], abs=0.02)


@pytest.mark.parametrize("name", DETECTORS)
def test_users_that_are_whole_symbols_apart_are_detected_as_if_they_were_aligned(name):
    scenario = flat_scenario(users=3, frames_per_symbol=1, chips_per_frame=1, guard=False, max_delay=3, symbols=6)
    packets = uwb.simulate(scenario, 4, seeded())
    seen = packets.observe(8)
    graph = seen.bit_graph()
    product = (graph.dense() @ graph.to_groups(packets.bits)[..., None])[..., 0]
    assert_close(graph.from_groups(product), graph.multiply(packets.bits))
    llr = DETECTORS[name](seen).llr
    is_alone = graph.multiply_squared(torch.ones(()), diagonal=False) == 0
    assert llr.isfinite().all()
    assert (llr.sign() == graph.matched.sign())[is_alone].float().mean() > 0.9
