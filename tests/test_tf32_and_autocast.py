"""Results do not depend on TF32 or autocast."""

import contextlib

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import thiruwb_torch as uwb
from tests.helpers import PULSE_DETECTORS, budget, counts, seeded, turbo
from thiruwb_torch._kernels.tables import gain_table
from thiruwb_torch.channels.base import unit_energy

CHANNEL = uwb.Ieee3a().fixed(100)


class Unchanged(TorchDispatchMode):
    """Under any dispatch mode views are made at once, which changes the order in which gradients are summed."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return function(*args, **kwargs or {})


class Tf32(TorchDispatchMode):
    """Rounds the inputs of single-precision matrix products to 10 bits, unless the CPU's switch forbids it."""

    PRODUCTS = ("mm", "bmm", "addmm", "baddbmm", "addbmm", "mv", "addmv", "dot", "convolution")

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.__name__.split(".")[0] in self.PRODUCTS and torch.backends.mkldnn.matmul.fp32_precision != "ieee":
            args = [self.rounded(value) if isinstance(value, torch.Tensor) else value for value in args]
        return func(*args, **(kwargs or {}))

    def rounded(self, values):
        if values.dtype == torch.complex64:
            return torch.complex(self.rounded(values.real), self.rounded(values.imag))
        if values.dtype != torch.float32:
            return values
        return ((values.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


MODES = {"tf32": Tf32, "autocast": lambda: torch.autocast("cpu", torch.bfloat16)}


@pytest.mark.parametrize("mode", MODES)
def test_the_modes_do_round_a_plain_product(mode):
    values = torch.rand(8, 8, generator=seeded())
    with MODES[mode]():
        rounded = values @ values
    assert (rounded - values @ values).abs().max() > 1e-4


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("channel", "fingers", "timing"),
    [(CHANNEL, 5, {}), (CHANNEL, 1, {}), (uwb.Ieee3a(), 5, {"guard": False}), (uwb.Ieee4a(7), 25, {})],
)
def test_samples_llrs_and_gradients_are_the_same(mode, channel, fingers, timing):
    system = uwb.System(users=8, chips_per_frame=50 if not timing else 150, symbols=2, **timing)
    scenario = uwb.Scenario(system=system, channel=channel, rake=uwb.Rake(fingers))

    def run(context):
        with context:
            packets = uwb.simulate(scenario, 20, seeded())
            link = system.draw_link(channel, 2, seeded())
            link.taps.requires_grad_()
            observation = scenario.rake(link.transmit(link.random_bits(seeded())), link, 0.1)
            detectors = [*map(turbo, PULSE_DETECTORS), uwb.Lmmse(), uwb.Optimal()]
            llrs = [detector(observation).llr for detector in detectors]
            return [packets.observe(10).samples, *llrs, *torch.autograd.grad(sum(llrs[:-2]).sum(), link.taps)]

    assert all(map(torch.equal, run(MODES[mode]()), run(Unchanged() if mode == "tf32" else contextlib.nullcontext())))


@pytest.mark.parametrize("fingers", [1, 5])
def test_nearly_singular_noise_keeps_its_size(fingers):
    scenario = uwb.Scenario(system=uwb.System(users=8, chips_per_frame=50), channel=CHANNEL, rake=uwb.Rake(fingers))
    with Tf32():
        packets = uwb.simulate(scenario, 50, seeded())
    # 400,000 samples pass 6 σ once in a thousand seeds.
    assert (packets.noise / packets.observe(0).noise_variance.sqrt()).abs().max() < 6


class Network(uwb.PulseDetector):
    def forward(self, observation, prior):
        products = observation.amplitude * observation.samples
        return torch.stack([products + 100, torch.ones_like(products)], -1) @ torch.tensor([1.0, -100.0])


def test_a_sweep_runs_a_users_network_without_autocast():
    def run():
        return counts(uwb.evaluate(uwb.Scenario(), {"mine": uwb.TurboDetector(Network())}, 4, stop=budget(2000)))

    with MODES["autocast"]():
        found = run()
    assert found == run()


@pytest.mark.parametrize("taps", [8, 25, 32, 33, 400])
def test_a_table_stays_well_inside_the_margins_that_cover_singular_groups(taps):
    """The least of those margins is 16 roundings. Energy that comes early is the worst case for a running sum."""
    responses = torch.randn(2000 // taps, 12, taps, generator=seeded()) * torch.linspace(0, -5, taps).exp()
    responses, lags = unit_energy(responses), range(-2, 3)
    exact = gain_table(responses.double(), responses.double(), lags)
    assert (gain_table(responses, responses, lags) - exact).abs().max() < 5 * torch.finfo(torch.float32).eps
