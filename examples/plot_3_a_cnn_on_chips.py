"""
# A CNN against an impairment of your own

A switching power supply couples short bursts of ringing into the receiver. We add that to the simulation, and train a
convolutional network on the chips to remove it inside the detector's loop.
"""

# %%
# ## The impairment
#
# `draw` returns what is added to the chips, in units of the noise's standard deviation. Its random numbers come from
# `air`, so a seed gives the same packets on any number of ranks.
import functools
import tempfile
from dataclasses import replace

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import thiruwb_torch as uwb
from thiruwb_torch.training import Recipe, train


class Ringing(uwb.Impairment):
    def __init__(self, probability: float = 0.02, size: float = 12.0) -> None:
        self.probability, self.size = probability, size

    def draw(self, air: uwb.Air) -> Tensor:
        kicks = self.size * air.normal(air.chips) * (air.uniform(air.chips) < self.probability)
        time = torch.arange(24, device=kicks.device)
        ring = torch.exp(-time / 6) * torch.cos(0.9 * time)
        return torch.nn.functional.conv1d(kicks[:, None], ring.flip(0)[None, None], padding=23)[:, 0, : air.chips]


system = uwb.System(users=8, chips_per_frame=50, symbols=10, interferer_db=0)
quiet = uwb.Scenario(system=system, score="all")
scenario = replace(quiet, impairments=[Ringing()])

_, axes = plt.subplots(figsize=(7, 3), layout="constrained")
for label, one in {"with ringing": scenario, "without": quiet}.items():
    packets = uwb.simulate(one, 1, torch.Generator().manual_seed(0))
    axes.plot(packets.observe(snr_db=12).received()[0, :300], label=label, linewidth=1)
axes.set(xlabel="chip", ylabel="received")
axes.legend()

# %%
# ## The network
#
# A cleaner gets the residual, which is what is left of the chips once all users' expected signals are subtracted. It
# returns a better residual, and a noise variance for each chip. This one estimates the ringing, and how unsure it is.


class Cnn(uwb.Cleaner):
    def __init__(self, width: int = 16) -> None:
        super().__init__()
        last = torch.nn.Conv1d(width, 2, 5, padding=2)
        torch.nn.init.zeros_(last.weight)
        self.network = torch.nn.Sequential(torch.nn.Conv1d(2, width, 15, padding=7), torch.nn.GELU(), last)

    def forward(self, residual: Tensor, variance: Tensor, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        sigma = noise_variance.sqrt()
        features = torch.cat([residual / sigma / 4, (variance / noise_variance).log()], 2)
        ringing, doubt = self.network(features.mT).mT.split(1, 2)
        return residual - 4 * sigma * ringing, noise_variance * (1 + 4 * torch.nn.functional.softplus(doubt))


def looped(cleaner: uwb.Cleaner | None = None) -> uwb.Detector:
    return uwb.TurboDetector(uwb.ChipCancellation(cleaner=cleaner), iterations=3, damping=0.1)


torch.manual_seed(0)
recipe = Recipe(batch_bits=640, validation_batches=4, views=False)
adam = functools.partial(torch.optim.Adam, lr=0.01)
with tempfile.TemporaryDirectory() as folder:
    trained = train(scenario, looped(Cnn()), [6, 14], folder, recipe=recipe, optimizer=adam, trainer={"max_steps": 500})

# %%
# ## Against fixed cleaners
#
# The fixed cleaners have their default constants here. Tune them before you publish a gain over them.
detectors = {
    "chip_sic": looped(),
    "chip_blanking": looped(uwb.Blanking()),
    "chip_robust": looped(uwb.Robust()),
    "cnn": trained,
}
results = uwb.evaluate(scenario, detectors, "6:2:12", stop=uwb.Stop(0.15, 150_000))
print(results)
shown, labels = [*detectors, "matched_filter"], {"matched_filter": "a lone user without ringing"}
uwb.plot_ber(results, iterations=[], curves=shown, labels=labels, ax=plt.subplots(layout="constrained")[1])

# %%
# This is one packet's residual, before and after the network.
inspection = uwb.inspect_llrs(scenario, trained, snr_db=12, bits=800)
uwb.plot_llrs(inspection, "residual", ax=plt.subplots(layout="constrained")[1])
plt.show()
