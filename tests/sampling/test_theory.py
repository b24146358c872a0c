"""Error rates and SIRs with antennas, pulses and continuous timing, against theory."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, optimize

import thiruwb_torch as uwb
from tests.helpers import budget, q_function, seeded, standard_error


def flat(pulse="sinc", channel=None, **settings):
    system = uwb.System(guard=False, interferer_db=0, **settings)
    return uwb.Scenario(system=system, channel=channel or uwb.FlatChannel(), rake=uwb.Rake(), score="all", pulse=pulse)


def rectangle(time):
    return (time.abs() < 0.5).float()


def doublets_autocorrelation(time):
    u = (time / 0.4) ** 2
    return (1 - 4 * math.pi * u + 4 * math.pi**2 * u**2 / 3) * np.exp(-math.pi * u)


def rakes_exact_ber(autocorrelation, offsets):
    """Invert the characteristic function of ten equal users, with Nf = 5 and Nc = 20, at 12 dB."""

    def integrand(w):
        near, far = (np.cos(w / 5 * autocorrelation(time)) for time in (offsets, 1 - offsets))
        interference = np.mean((1 + (near + far - 2) / 20) ** 5) ** 9
        return math.sin(w) / w * interference * math.exp(-(w**2) / (2 * 10**1.2))

    return 0.5 - integrate.quad(integrand, 0, 40, limit=200)[0] / math.pi


OFF_THE_CLOCK = (np.arange(400) + 0.5) / 400
RAKE_CASES = {
    "on the clock": (6.02e-3, doublets_autocorrelation, np.zeros(1), "doublet", 8, "chip"),
    "rectangles": (2.52e-3, lambda time: 1 - time, OFF_THE_CLOCK, rectangle, 24, "continuous"),
    "doublets": (3.32e-4, doublets_autocorrelation, OFF_THE_CLOCK, "doublet", 8, "continuous"),
}


@pytest.mark.parametrize("bits", [100_000, pytest.param(2_000_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", RAKE_CASES)
def test_the_rake_has_its_exact_ber(name, bits):
    stated, autocorrelation, offsets, pulse, samples, timing = RAKE_CASES[name]
    assert rakes_exact_ber(autocorrelation, offsets) == pytest.approx(stated, rel=0.005)
    scenario = flat(pulse, users=10, chips_per_frame=20, symbols=50, samples_per_chip=samples, timing=timing)
    (row,) = uwb.evaluate(scenario, {"rake": uwb.MrcRake()}, 12, stop=budget(bits)).curve("rake")
    # The formula takes each interferer's offset as independent, and its symbols as aligned.
    assert abs(row.ber - stated) < 4 * standard_error(row) + 0.03 * stated


def lmmse_sir(scenario, packets):
    """Return LMMSE's mean SIR at 10 dB in a packet's middle symbol, and its standard error."""
    graph = uwb.simulate(scenario, packets, seeded()).observe(10).bit_graph()
    _, spread = graph.solve(torch.tensor(0.1))
    sir = (1 / (0.1 * spread[..., scenario.system.symbols // 2]) - 1).mean(1)
    return float(sir.mean()), float(sir.std()) / packets**0.5


def large_system_sir(load, roll_off):
    """Solve SIR = SNR·∫ q/(1 + β·SNR·q/(1 + SIR)) df for the raised cosine q, at 10 dB."""
    frequency = np.linspace(0, 1, 4001)
    flank = np.clip((frequency - (1 - roll_off) / 2) / max(roll_off, 1e-9), 0, 1)
    q = (1 + np.cos(math.pi * flank)) / 2

    def excess(sir):
        return 20 * np.trapezoid(q / (1 + load * 10 * q / (1 + sir)), frequency) - sir

    return optimize.brentq(excess, 0.01, 10)


@pytest.mark.slow
@pytest.mark.parametrize(("timing", "roll_off", "stated"), [("continuous", 0.5, 3.59), ("chip", 0, 2.70)])
def test_lmmse_gains_from_the_excess_band_only_off_the_clock(timing, roll_off, stated):
    assert large_system_sir(1, roll_off) == pytest.approx(stated, abs=0.01)
    settings = {"users": 48, "frames_per_symbol": 48, "chips_per_frame": 1, "symbols": 3}
    sir, error = lmmse_sir(flat("rrc", samples_per_chip=2, timing=timing, **settings), packets=8)
    # A system of 48 chips is within about three hundredths of the limit.
    assert abs(sir - stated) < 4 * error + 0.03 * stated


class RandomSigns(uwb.Channel):
    taps = 1

    def draw(self, batch, users, generator):
        return torch.randn(batch, users, 1, generator=generator).sign()


@pytest.mark.parametrize(("antennas", "stated"), [(1, 1.36), (2, 4.00)])
def test_antennas_pool_with_chips(antennas, stated):
    assert large_system_sir(96 / (64 * antennas), 0) == pytest.approx(stated, abs=0.01)
    settings = {"users": 96, "frames_per_symbol": 64, "chips_per_frame": 1, "symbols": 1}
    sir, error = lmmse_sir(flat(channel=RandomSigns(), antennas=antennas, **settings), packets=20)
    assert abs(sir - stated) < 4 * error + 0.02 * stated


@pytest.mark.parametrize("antennas", [1, 2, 4])
def test_a_lone_user_has_the_ber_of_maximal_ratio_combining(antennas):
    of_an_antenna = 10**0.8 / 2 / antennas
    p = (1 - math.sqrt(of_an_antenna / (1 + of_an_antenna))) / 2
    exact = p**antennas * sum(math.comb(antennas - 1 + k, k) * (1 - p) ** k for k in range(antennas))
    settings = {"users": 1, "frames_per_symbol": 1, "chips_per_frame": 1, "symbols": 2, "antennas": antennas}
    results = uwb.evaluate(flat(channel=uwb.Rayleigh(), **settings), {"rake": uwb.MrcRake()}, 8, stop=budget(100_000))
    for label in ("rake", "single_user"):
        (row,) = results.curve(label)
        assert abs(row.ber - exact) < 4 * standard_error(row)


@pytest.mark.parametrize(("pulse", "samples"), [("sinc", 1), ("rrc", 2), ("doublet", 8)])
def test_a_lone_user_keeps_its_ber_however_it_is_sampled(pulse, samples):
    settings = {"users": 1, "frames_per_symbol": 1, "chips_per_frame": 30, "symbols": 20}
    scenario = flat(pulse, antennas=2, samples_per_chip=samples, timing="continuous", **settings)
    results = uwb.evaluate(scenario, {"rake": uwb.MrcRake()}, 4, stop=budget(20_000))
    (row,), exact = results.curve("rake"), q_function(10**0.2)
    assert abs(row.ber - exact) < 4 * standard_error(row)
    assert results.ber("single_user").value == pytest.approx(exact, rel=1e-4)
