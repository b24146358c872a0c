"""Channel files and sets with an antenna axis."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.io import savemat
from scipy.stats import norm

import thiruwb_torch as uwb
from tests.helpers import budget, counts, seeded


def three_antennas():
    """Return [draws, antennas, taps]. The first antenna is the weakest and latest."""
    random = np.random.default_rng(0)
    shape = (6, 3, 24)
    taps = random.normal(size=shape) + 1j * random.normal(size=shape)
    taps *= np.exp(-np.arange(24) / 3)
    taps[..., 0] = 2 * np.exp(1j * random.uniform(0, 6, shape[:2]))
    taps[:, 0] = 0.3 * np.pad(taps[:, 0], ((0, 0), (3, 0)))[:, :24]
    return taps


TAPS = three_antennas()
PAIR = TAPS[:, :2]


def unit(taps):
    return taps / np.linalg.norm(taps, axis=(1, 2), keepdims=True)


def loaded(folder, values, **settings):
    np.save(folder / "h.npy", values)
    return uwb.load_channel(folder / "h.npy", **settings)


def scenario_of(channel, antennas, pulse="sinc", estimation="known", **settings):
    settings = {"users": 3, "symbols": 10, "chips_per_frame": 60} | settings
    system = uwb.System(antennas=antennas, **settings)
    return uwb.Scenario(system=system, channel=channel, rake=uwb.Rake(), pulse=pulse, estimation=estimation)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".h5"])
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 1, 0), (0, 2, 1)])
def test_antennas_keep_their_gains_phases_and_delays(tmp_path, suffix, order):
    leads = [np.pad(one, ((0, 0), (n, 6 - n))) for n, one in enumerate(TAPS)]
    values, path = 1e-7 * np.transpose(leads, order), tmp_path / f"h{suffix}"
    if suffix == ".npy":
        np.save(path, values)
    elif suffix == ".npz":
        np.savez(path, re=values.real, im=values.imag)
    elif suffix == ".mat":
        savemat(path, {"h": values})
    else:
        with h5py.File(path, "w") as file:
            file["h"] = values
    delay_axis = 0 if order[0] == 2 else None
    channel = uwb.load_channel(path, antenna_axis=order.index(1), delay_axis=delay_axis, taps=24)
    assert_allclose(channel.responses, unit(TAPS), atol=1e-6)


@pytest.mark.parametrize(
    ("values", "settings", "expected"),
    [
        (np.stack([PAIR.real, PAIR.imag], 1), {"antenna_axis": 2, "iq_axis": 1}, PAIR),
        (np.stack([PAIR.real, PAIR.imag], 1), {"antenna_axis": -2, "layout": "real_imag"}, PAIR),
        (PAIR.copy().view(float), {"antenna_axis": 1, "layout": "real_imag"}, PAIR),
        (PAIR.real.transpose(0, 2, 1), {"antenna_axis": -1}, PAIR.real),
        (PAIR.transpose(0, 2, 1), {"antenna_axis": 2, "layout": "rows"}, PAIR),
        (TAPS[0].T, {"antenna_axis": 1}, TAPS[:1]),
        (TAPS.reshape(2, 3, 3, 24).transpose(0, 2, 1, 3), {"antenna_axis": 1}, TAPS),
        (TAPS * [[1], [1], [0]], {"antenna_axis": 1}, TAPS * [[1], [1], [0]]),
        (np.fft.fftshift(np.fft.fft(TAPS), 2), {"antenna_axis": 1, "frequency_step_mhz": 500 / 24}, TAPS[..., :23]),
    ],
    ids=["iq", "iq_found", "iq_in_turn", "last", "rows", "one_draw", "four_axes", "silent", "sweep"],
)
def test_the_other_settings_work_beside_an_antenna_axis(tmp_path, values, settings, expected):
    assert_allclose(loaded(tmp_path, values, **settings).responses, unit(expected), atol=1e-5)


def test_rays_keep_their_own_delays_at_each_antenna(tmp_path):
    delays = np.array([[[14.0, 20.0, 22.0], [10.0, 16.0, 26.0]]])
    gains = np.array([[[1j, 0.5, 0.2], [-3, 1j, 0.4]]])
    np.savez(tmp_path / "rays.npz", gain=gains, delay_ns=delays)
    expected = np.zeros((1, 2, 12), complex)
    np.put_along_axis(expected, (delays.astype(int) - 10) // 2, gains, 2)
    channel = uwb.load_channel(tmp_path / "rays.npz", antenna_axis=1, delay_axis=2, taps=12)
    assert_allclose(channel.responses, unit(expected), atol=1e-4)


def test_scans_on_a_carrier_keep_their_delay_and_phase(tmp_path):
    time_ns = 0.05 * np.arange(1200) - np.array([[10], [18.0625]])
    scans = [[1], [0.5]] * np.exp(-((time_ns / 2) ** 2)) * np.cos(2 * np.pi * 4 * time_ns)
    channel = loaded(tmp_path, scans, antenna_axis=0, sample_period_ns=0.05, carrier_ghz=4)
    first, second = channel.responses[0]
    assert (first.abs().argmax(), second.abs().argmax()) == (0, 4)
    # The second pulse is 32.25 cycles later.
    assert (second[4] / first[0]).angle() == pytest.approx(-np.pi / 2, abs=0.01)


def test_a_wrong_antenna_axis_is_refused_by_name(tmp_path):
    with pytest.raises(uwb.InputError, match="antenna_axis=3 does not fit"):
        loaded(tmp_path, TAPS, antenna_axis=3)
    with pytest.raises(uwb.InputError, match="both the delays and the antennas"):
        loaded(tmp_path, TAPS, antenna_axis=2, delay_axis=-1)
    with pytest.raises(uwb.InputError, match="both I and Q and the antennas"):
        loaded(tmp_path, PAIR.real, antenna_axis=1, iq_axis=1)
    np.save(tmp_path / "more.npy", TAPS.real)
    with pytest.raises(uwb.InputError, match=r"number of antennas is 2 in .* and 3 in"):
        uwb.load_channel(tmp_path, antenna_axis=1)
    np.savetxt(tmp_path / "h.csv", TAPS.real[:, 1], delimiter=",")
    with pytest.raises(uwb.InputError, match="antenna_axis is for arrays"):
        uwb.load_channel(tmp_path / "h.csv", antenna_axis=0)
    times = np.arange(24.0) + np.zeros((6, 1, 1)) + [[0], [0.5]]
    np.savez(tmp_path / "h.npz", h=PAIR, time_ns=times)
    with pytest.raises(uwb.InputError, match="sampled at different times"):
        uwb.load_channel(tmp_path / "h.npz", antenna_axis=1, delay_axis=2)


@pytest.mark.parametrize("antennas", [1, 2, 3])
def test_each_user_gets_the_first_antennas_of_one_draw(antennas):
    channel = uwb.ChannelSet(torch.from_numpy(TAPS))
    link = uwb.simulate(scenario_of(channel, antennas, users=6, interferer_db=0), 1, seeded()).link
    taps = link.sampling.by_antenna(link.taps)[0].numpy()
    distances = np.abs(taps[:, None] - unit(TAPS[:, :antennas])).max((2, 3))
    assert sorted(distances.argmin(1)) == list(range(6))
    assert distances.min(1).max() < 1e-6


def test_a_set_that_is_not_normalised_keeps_its_fades():
    channel = uwb.ChannelSet(torch.tensor([[[0.1], [0.2], [0.3], [0.4]]]), normalise=False)
    assert channel.draw(1, 1, seeded()).item() == pytest.approx(0.2)
    assert torch.equal(channel.fixed(1).responses, channel.responses)


def test_antennas_that_the_set_lacks_are_refused_by_name():
    with pytest.raises(uwb.InputError, match=r"system\.antennas=4 is more than the 3"):
        scenario_of(uwb.ChannelSet(torch.from_numpy(TAPS)), 4)
    with pytest.raises(uwb.InputError, match=r"system\.antennas=1 leaves only zeros"):
        scenario_of(uwb.ChannelSet(torch.from_numpy(TAPS * [[0], [1], [1]])), 1)


def test_a_pulse_off_the_clock_keeps_the_antennas_gains_and_delays():
    channel = uwb.ChannelSet(torch.tensor([[[3.0, 0, 0], [0, 0, -4.0]]]))
    scenario = scenario_of(channel, 2, "rrc", users=1, samples_per_chip=2, timing="continuous")
    link = uwb.simulate(scenario, 4, seeded()).link
    first, second = link.sampling.by_antenna(link.taps)[:, 0].unbind(1)
    assert_allclose(second[:, 4:], -4 / 3 * first[:, :-4], atol=1e-6)
    assert_allclose(link.taps.square().sum(2), 1, atol=1e-5)


def test_estimates_come_near_the_taps_at_all_antennas():
    channel = uwb.ChannelSet(torch.from_numpy(TAPS))
    scenario = scenario_of(channel, 3, estimation="pilots", symbols=30, pilots=28)
    packets = uwb.simulate(scenario, 1, seeded())
    assert (packets.observe(40).link.taps - packets.taps).abs().square().sum(2).max() < 0.01


def test_the_bound_follows_the_antennas_that_are_used():
    channel = uwb.ChannelSet(torch.tensor([[[1.0, 2.0], [3.0, 1.0]]]))
    scenario = replace(scenario_of(channel, 1, users=1), rake=uwb.Rake(1))
    options = {"key": "system.antennas", "values": [1, 2], "stop": budget(10)}
    results = uwb.vary(scenario, {"rake": uwb.MrcRake()}, 10, **options)
    bounds = [row.ber for row in results.rows if row.detector == "single_user"]
    assert bounds == pytest.approx(norm.sf(np.sqrt([10 * 1 / 5, 10 * 10 / 15])), rel=1e-4)


@pytest.mark.usefixtures("rough_bounds", "no_reports")
def test_a_run_resumes_only_with_the_same_antennas(run_command, tmp_path):
    np.save(tmp_path / "h.npy", TAPS)
    line = ["channel=file", "channel.path=h.npy", "channel.antenna_axis=1", "system.antennas=3"]
    line += ["rake.fingers=4", "system.symbols=10", "detectors=[rake]", "snr_db=0", "stop.precision=0"]
    for folder, bits in [("a", 100), ("a", 20000), ("b", 20000)]:
        code, output = run_command("eval", *line, f"output_dir={folder}", f"stop.max_bits={bits}")
        assert (code, "at 3 antennas" in output) == (0, True), output
    assert counts(uwb.load_results("a")) == counts(uwb.load_results("b"))
    np.save(tmp_path / "h.npy", TAPS[:, ::-1])
    code, output = run_command("eval", *line, "output_dir=a")
    assert (code != 0, "channel.responses" in output) == (True, True), output
