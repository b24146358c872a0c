"""Pulse shapes, and the responses that they make of taps and rays."""

import math

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import seeded
from thiruwb_torch.channels.arrays import across_a_line, draw_azimuths


def taps_of(channel, pulse="sinc", batch=4, users=2, **settings):
    """Return responses [batch, users, antennas, time] of equal power, and their layout."""
    system = uwb.System(users=users, symbols=1, frames_per_symbol=1, interferer_db=0, **settings)
    link = system.draw_link(channel, batch, seeded(), pulse=pulse)
    return link.sampling.by_antenna(link.taps), link.sampling


def test_the_root_raised_cosine_is_the_textbooks():
    time, r = torch.linspace(-5, 5, 64, dtype=torch.float64), 0.3
    numerator = torch.sin(math.pi * time * (1 - r)) + 4 * r * time * torch.cos(math.pi * time * (1 + r))
    assert_close(uwb.RootRaisedCosine(r)(time), numerator / (math.pi * time * (1 - (4 * r * time) ** 2)))


@pytest.mark.parametrize(
    ("pulse", "samples", "expected", "bias"),
    [
        # The window takes a little off the edge of the sinc's band.
        ("sinc", 1, 1, 0.04),
        ("rrc", 2, 1 - 0.5 / 4, 0.005),
        (uwb.RootRaisedCosine(1), 2, 1 - 1 / 4, 0.005),
        ("doublet", 8, 35 * math.sqrt(2) * 0.4 / 96, 0.005),
    ],
)
def test_the_mean_interference_off_the_clock_is_the_integral_of_r_squared(pulse, samples, expected, bias):
    taps, _ = taps_of(uwb.FlatChannel(), pulse, 20_000, samples_per_chip=samples, timing="continuous")
    one, other = taps[:, :, 0].unbind(1)
    at_each_lag = torch.nn.functional.pad(other, (one.shape[1],) * 2).unfold(1, one.shape[1], samples)
    power = (at_each_lag @ one[..., None]).square().sum((1, 2))
    assert power.mean() == pytest.approx(expected, abs=4 * float(power.std()) / len(power) ** 0.5 + bias * expected)


@pytest.mark.parametrize(("pulse", "needed"), [("rrc", 2), ("doublet", 8), (uwb.Doublet(0.8), 4)])
def test_a_pulse_that_is_sampled_too_coarsely_is_refused_with_the_value_that_would_do(pulse, needed):
    with pytest.raises(uwb.InputError, match=f"set system.samples_per_chip={needed}$"):
        uwb.Scenario(system=uwb.System(samples_per_chip=needed - 1), pulse=pulse)
    uwb.Scenario(system=uwb.System(samples_per_chip=needed), pulse=pulse)


@pytest.mark.parametrize(
    ("pulse", "words"),
    [
        ("gauss", "pulse must be"),
        (uwb.Doublet, "pulse must be"),
        (lambda time: 1.0, "real tensor of the same shape"),
        (lambda time: 0 * time, "not 0 at all times"),
        (torch.cos, "has not died away"),
    ],
)
def test_a_bad_pulse_is_refused(pulse, words):
    with pytest.raises(uwb.InputError, match=words):
        uwb.Scenario(pulse=pulse)


class ThreeRays(uwb.Ieee4a):
    DELAYS_NS = (0.0, 3.3, 9.1)
    GAINS = (1, -0.5j, 0.3 + 0.2j)

    def rays(self, draws, generator, horizon_ns=math.inf):
        rows = [torch.tensor([values] * draws) for values in (self.DELAYS_NS, self.GAINS)]
        return uwb.Rays(draws, torch.arange(draws), *rows)


@pytest.mark.parametrize(("pulse", "samples"), [(uwb.Doublet(), 8), (uwb.RootRaisedCosine(), 3), (uwb.Sinc(), 2)])
@pytest.mark.parametrize("has_rays", [True, False], ids=["rays", "taps"])
def test_a_response_is_its_rays_through_the_pulse(has_rays, pulse, samples):
    channel, delays = ThreeRays(taps=6), torch.tensor(ThreeRays.DELAYS_NS) / 2
    gains = torch.tensor(ThreeRays.GAINS)
    if not has_rays:
        channel, delays = uwb.ChannelSet(gains[None], allow_repeats=True), torch.arange(3)
    taps, layout = taps_of(channel, pulse, samples_per_chip=samples, timing="continuous")
    fraction = torch.rand(4, 2, generator=seeded()) - 0.5
    time = torch.arange(taps.shape[3]) / samples - layout.margin - fraction[..., None]
    expected = (pulse(time[..., None] - delays) * gains).sum(3)
    # A pulse is cut where 1e-4 of its energy is left.
    assert (taps[:, :, 0] - expected / expected.norm(dim=2, keepdim=True)).abs().square().sum(2).max() < 1e-4


@pytest.mark.parametrize("channel", [uwb.Ieee3a(2), uwb.Ieee4a(taps=20, array_spacing=0.5), uwb.FlatChannel()])
@pytest.mark.parametrize("shaping", [{}, {"pulse": "rrc", "samples_per_chip": 2}])
def test_a_response_has_unit_energy_over_all_antennas(channel, shaping):
    taps, _ = taps_of(channel, antennas=3, **shaping)
    assert_close(taps.abs().square().sum((2, 3)), torch.ones(4, 2))


def test_shadowing_survives_a_pulse():
    taps, _ = taps_of(uwb.Ieee3a(shadowing=True, taps=8), "rrc", batch=500, samples_per_chip=2)
    assert (10 * taps.square().sum((2, 3)).log10()).std() == pytest.approx(3, abs=4 * 3 / 2000**0.5)


@pytest.mark.parametrize(("spacing", "expected"), [(None, 0), (0.5, -0.304), (0, 1)])
def test_neighbours_in_an_array_have_the_correlation_of_uniform_azimuths(spacing, expected):
    """That is J₀(2π·spacing). Each response's normalisation moves it by about a hundredth."""
    taps, _ = taps_of(uwb.Ieee4a(taps=30, array_spacing=spacing), batch=1500, antennas=2)
    correlation = 2 * (taps[:, :, 0].conj() * taps[:, :, 1]).sum(2).real.flatten()
    assert correlation.mean() == pytest.approx(expected, abs=4 * float(correlation.std()) / 3000**0.5 + 0.015)


def test_a_fixed_set_of_an_array_is_refused():
    with pytest.raises(uwb.InputError, match="would lose the array's correlation"):
        uwb.Ieee4a(array_spacing=0.5).fixed(10)


def test_one_cluster_at_broadside_has_the_correlation_of_its_laplacian_spread():
    count = 200_000
    azimuth = draw_azimuths(torch.zeros(1, 1), count, 25.5, seeded())
    rays = uwb.Rays(1, torch.zeros(1).long(), torch.zeros(1, count), torch.ones(1, count, dtype=torch.complex64))
    _, second = across_a_line(rays, azimuth, antennas=2, spacing=0.5)
    assert second.amplitude.real.mean() == pytest.approx(0.515, abs=4 / count**0.5)
