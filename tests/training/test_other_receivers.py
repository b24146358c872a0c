"""Weights know the antennas, sampling, timing and pulses that they were trained on."""

import warnings

import pytest

import thiruwb_torch as uwb
from tests.helpers import budget, random_channel, seeded, turbo
from thiruwb_torch.detectors.coverage import coverage_of, coverage_text, joined_coverage
from thiruwb_torch.training import Recipe, train

pytestmark = pytest.mark.usefixtures("rough_bounds", "no_reports")


def scenario_of(pulse="sinc", **settings):
    system = uwb.System(users=3, symbols=2, chips_per_frame=20, **settings)
    return uwb.Scenario(system=system, channel=random_channel(4, False), rake=uwb.Rake(), pulse=pulse)


PAPERS = scenario_of()
TWO_ANTENNAS = scenario_of(antennas=2)
DOUBLETS = scenario_of("doublet", samples_per_chip=8, timing="continuous")


def data_of(scenario):
    packets = uwb.simulate(scenario, 2, seeded())
    return uwb.FixedData((packets.observe(8), packets.message))


def cautions(detector, source):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        if isinstance(source, uwb.FixedData):
            uwb.evaluate_data(source, {"mine": detector})
        else:
            uwb.evaluate(source, {"mine": detector}, 8, stop=budget(1))
    return " ".join(str(one.message) for one in warned if "'mine'" in str(one.message))


def trained(source, snr_db, folder):
    options = {"recipe": Recipe(batch_bits=12, validation_batches=1, views=False), "trainer": {"max_steps": 6}}
    return train(source, turbo(learn=True), snr_db, folder, **options)


def test_shipped_weights_name_a_receiver_that_they_never_met():
    detector = uwb.load_detector("learned_amp")
    assert "system.antennas 2 (trained on 1)" in cautions(detector, TWO_ANTENNAS)
    assert "system.antennas 2 (trained on 1)" in cautions(detector, data_of(TWO_ANTENNAS))
    on_doublets = cautions(detector, DOUBLETS)
    assert "system.samples_per_chip 8 (trained on 1)" in on_doublets
    assert "system.timing continuous (trained on chip)" in on_doublets
    assert "pulse doublet (trained on sinc)" in on_doublets


def test_weights_from_a_mix_suit_each_of_its_receivers(tmp_path):
    detector = trained([TWO_ANTENNAS, DOUBLETS], 8, tmp_path)
    for source in (PAPERS, TWO_ANTENNAS, DOUBLETS, data_of(DOUBLETS)):
        assert cautions(detector, source) == ""
    assert "pulse rrc (trained on doublet, sinc)" in cautions(detector, scenario_of("rrc", samples_per_chip=2))


def test_weights_from_fixed_data_suit_the_scenario_behind_it(tmp_path):
    detector = trained(data_of(DOUBLETS), None, tmp_path)
    assert detector.trained_on["channel.taps"] == [4, 4]
    assert cautions(detector, DOUBLETS) == ""
    assert "system.samples_per_chip 1 (trained on 8)" in cautions(detector, PAPERS)


def test_a_summary_mentions_only_a_receiver_that_is_not_the_papers():
    plain = coverage_text(coverage_of(PAPERS, [8]))
    assert not [word for word in ("antennas", "samples", "timing", "pulse") if word in plain]
    both = coverage_text(joined_coverage({"snr_db": [8, 8]}, coverage_of(DOUBLETS, [8])))
    assert "system.samples_per_chip 1 to 8; system.timing chip, continuous; pulse doublet, sinc" in both
    assert "antennas" not in both
