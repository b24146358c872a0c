"""A link with several samples in a chip is never taken for one at the chip rate."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import random_channel, seeded, turbo

RECEIVERS = {
    "antennas": ({"antennas": 2}, "sinc"),
    "off_the_clock": ({"timing": "continuous"}, "sinc"),
    "oversampled": ({"samples_per_chip": 2}, "rrc"),
}
every_receiver = pytest.mark.parametrize(("system", "pulse"), RECEIVERS.values(), ids=RECEIVERS)


def packets_of(system, pulse="sinc", batch=1):
    system = uwb.System(users=3, symbols=20, chips_per_frame=40, **system)
    scenario = uwb.Scenario(system=system, channel=random_channel(4, True), rake=uwb.Rake(), pulse=pulse)
    return uwb.simulate(scenario, batch, seeded())


@every_receiver
def test_a_capture_refuses_it(system, pulse, tmp_path):
    packets, plain = packets_of(system, pulse), packets_of({})
    with pytest.raises(uwb.InputError, match=r"link has Sampling\(antennas="):
        uwb.save_capture(tmp_path / "a.sigmf-meta", packets.observe(8).received(), packets.link)
    assert not list(tmp_path.iterdir())
    uwb.save_capture(tmp_path / "a.npz", plain.observe(8).received(), plain.link)
    with pytest.raises(uwb.InputError, match=r"link has Sampling\(antennas="):
        replace(uwb.load_capture(tmp_path / "a.npz"), link=packets.link)


@pytest.mark.parametrize("form", ["rows", "packets_of_rows", "recording"])
def test_a_recording_of_several_channels_is_refused_by_name(form, tmp_path):
    plain = packets_of({})
    uwb.save_capture(tmp_path / "a.npz", plain.observe(8).received(), plain.link)
    with np.load(tmp_path / "a.npz") as saved:
        content = dict(saved)
    rows = np.stack([content["received"]] * 2)
    np.save(tmp_path / "a.npy", rows)
    np.savez(tmp_path / "a.npz", **content | {"received": rows if form == "rows" else rows[None]})
    with pytest.raises(uwb.InputError, match="several channels or antennas"):
        uwb.load_capture(tmp_path / ("a.npy" if form == "recording" else "a.npz"))


@every_receiver
def test_its_noise_variance_is_estimated(system, pulse):
    packets = packets_of(system, pulse)
    received = packets.observe(10).received()
    # The mean of n exponential powers has a relative deviation of 1/√n.
    tolerance = 5 / received.numel() ** 0.5
    assert uwb.estimate_noise_variance(received, packets.link).item() == pytest.approx(0.1, rel=tolerance)


@every_receiver
def test_its_observations_are_fixed_data(system, pulse):
    packets = packets_of(system, pulse, batch=4)
    seen = uwb.Rake()(packets.observe(0).received(), packets.link, 1.0)
    results = uwb.evaluate_data(uwb.FixedData((seen, packets.message)), {"sic": turbo()})
    errors = int(torch.count_nonzero(turbo()(seen).llr.sign() != packets.message))
    last = [row for row in results.rows if row.detector == "sic"][-1]
    assert (last.errors, last.snr_db) == (errors, 0)
    assert errors > 0
