import json
import math

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from scipy import special

import thiruwb_torch as uwb
from tests.helpers import DATA, SIGMAS, seeded
from thiruwb_torch._support.sampling import distinct
from thiruwb_torch.channels.rays import Rays

STATISTICS = json.loads((DATA / "channel_statistics.json").read_text())


def assert_same_mean(samples, reference, name):
    mean, deviation = reference[name]
    error = math.sqrt(deviation**2 / reference["draws"] + samples.var() / len(samples))
    # The reference is rounded to three decimals.
    assert abs(samples.mean() - mean) <= SIGMAS * error + 5e-4, f"{name}: {samples.mean()} against {mean}"


def moments(time, power, total):
    mean = total(power * time) / total(power)
    return mean, (total(power * time**2) / total(power) - mean**2).clamp(min=0).sqrt()


@pytest.mark.parametrize("model", [1, 2, 3, 4])
def test_3a_delay_and_path_statistics(model):
    reference, period, lead = STATISTICS["802.15.3a"][f"cm{model}"], 0.167, 10
    generator, channel, parts = seeded(model), uwb.Ieee3a(model), []
    for _ in range(20):
        rays = channel.rays(40, generator)
        # The reference keeps the taps before the first arrival, and that arrival falls between two of them.
        shift = lead + torch.rand(40, generator=generator) if model > 1 else torch.zeros(40)
        shifted = Rays(40, rays.owner, rays.delay_ns + period * shift[rays.owner, None], rays.amplitude)
        power = shifted.to_taps(2200, period).double() ** 2
        parts.append((power, period * (torch.arange(2200) - shift[:, None])))
    power, time = (torch.cat(values) for values in zip(*parts, strict=True))
    mean, spread = moments(time, power, lambda values: values.sum(1))
    share = power.sort(descending=True).values.cumsum(1) / power.sum(1, keepdim=True)
    assert_same_mean(mean, reference, "mean_excess_delay_ns")
    assert_same_mean(spread, reference, "rms_delay_ns")
    assert_same_mean((power > power.amax(1, keepdim=True) / 10).sum(1).double(), reference, "paths_within_10_db")
    assert_same_mean((share < 0.85).sum(1).double() + 1, reference, "paths_for_85_percent")


@pytest.mark.parametrize("model", [1, 2, 3, 4])
def test_3a_link_taps(model):
    reference = STATISTICS["802.15.3a"][f"cm{model}"]
    power = uwb.Ieee3a(model).draw(2000, 1, seeded(model))[:, 0] ** 2
    assert power.shape[1] == reference["taps_at_2_ns"]
    torch.testing.assert_close(power.sum(1), torch.ones(2000))
    for first in (5, 10, 25):
        assert_same_mean(power[:, :first].sum(1), reference, f"energy_in_first_{first}_taps")


def test_shadowing_is_log_normal_with_3_db():
    level = 10 * (uwb.Ieee3a(1, shadowing=True).draw(4000, 1, seeded()) ** 2).sum(-1).log10()
    assert abs(level.mean()) < SIGMAS * 3 / math.sqrt(4000)
    assert abs(level.std() - 3) < SIGMAS * 3 / math.sqrt(2 * 4000)


@pytest.mark.parametrize("model", range(1, 10))
def test_4a_ray_statistics(model):
    reference, draws = STATISTICS["802.15.4a"][f"cm{model}"], 200 if model == 7 else 600
    rays = uwb.Ieee4a(model).rays(draws, seeded(model))

    def total(values):
        return torch.zeros(draws, dtype=torch.float64).index_add(0, rays.owner, values.double().sum(1))

    mean, spread = moments(rays.delay_ns.double(), rays.amplitude.abs().double() ** 2, total)
    assert_same_mean(mean, reference, "ray_mean_excess_delay_ns")
    assert_same_mean(spread, reference, "ray_rms_delay_ns")
    if model == 8:
        # τ = n/6 < 197 ns. The reference has one more, as a running sum of gaps gives if it rounds down.
        assert (total(torch.ones_like(rays.delay_ns)) == 1182).all()
    else:
        # Deep Nakagami fades round to zero, so count the places within each cluster up to its last ray.
        assert_same_mean(total((rays.amplitude != 0).flip(1).cummax(1).values), reference, "rays")


@pytest.mark.parametrize("model", range(1, 10))
def test_4a_default_taps_keep_99_percent_and_are_circular(model):
    length = uwb.Ieee4a(model).taps
    taps = uwb.Ieee4a(model, taps=length + 200).draw(200, 1, seeded(model))[:, 0]
    lost = (taps[:, length:].abs() ** 2).sum(1)
    assert lost.mean() < 0.01 + SIGMAS * lost.std() / math.sqrt(200)
    first = taps[:, 0] / taps[:, 0].abs()
    assert max(abs(first.mean()), abs((first**2).mean())) < SIGMAS / math.sqrt(200)


def test_rays_become_taps_by_the_windowed_sinc():
    delays, amplitudes = 30 * torch.rand(1, 6, generator=seeded()), torch.randn(1, 6, generator=seeded(1))
    offset = np.arange(12)[:, None] - delays.double().numpy() / 2
    window = special.i0(5 * np.sqrt(np.clip(1 - (offset / 10) ** 2, 0, None))) / special.i0(5) * (abs(offset) < 10)
    expected = (np.sinc(offset) * window) @ amplitudes[0].double().numpy()
    taps = Rays(1, torch.tensor([0]), delays, amplitudes).to_taps(12, 2.0)[0]
    np.testing.assert_allclose(taps, expected, rtol=0, atol=1.1e-4 * float(amplitudes.abs().sum()))


@given(st.lists(st.integers(1, 4), min_size=1, max_size=5), st.integers(1, 20))
def test_users_get_different_responses_from_as_many_sources_as_possible(sizes, users):
    sources = torch.repeat_interleave(torch.tensor(sizes))
    channel = uwb.ChannelSet(torch.eye(len(sources)), sources=sources.tolist(), allow_repeats=True)
    for chosen in channel.draw(20, users, seeded()).argmax(-1):
        assert len(chosen.unique()) == min(users, len(sources))
        assert len(sources[chosen].unique()) == min(users, len(sizes))


def test_user_0_meets_every_response_equally_often():
    seen = uwb.ChannelSet(torch.eye(10)).draw(5000, 4, seeded())[:, 0].sum(0)
    assert (seen - 500).abs().max() < SIGMAS * math.sqrt(5000 * 0.1 * 0.9)


def test_a_large_set_is_dealt_evenly_and_without_repeats():
    chosen = distinct(seeded(), 400, 200_000, 3)
    assert (chosen.sort().values.diff() > 0).all()
    for seat in chosen.T:
        assert (torch.bincount(seat, minlength=400) - 500).abs().max() < SIGMAS * math.sqrt(500)


def test_too_few_responses_are_refused():
    with pytest.raises(uwb.InputError, match="5 users need different responses"):
        uwb.Scenario(channel=uwb.Ieee3a().fixed(4))
