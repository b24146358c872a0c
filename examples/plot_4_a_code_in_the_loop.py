"""
# A code in the loop

With 96 users on one band, soft cancellation alone fails. We give each user a small convolutional code, put its decoder
inside the turbo loop, and use an EXIT chart to see why that works.
"""

# %%
# ## Inside the loop, or after it
#
# Each user's packet is one codeword behind its own interleaver.
from dataclasses import replace

import matplotlib.pyplot as plt

import thiruwb_torch as uwb

system = uwb.System(users=96, chips_per_frame=50, symbols=100, interferer_db=0)
inside = uwb.Scenario(system=system, rake=uwb.Rake(10), score="all", fec=uwb.Convolutional(100, polynomials=[5, 7]))
after = replace(inside, decoder_in_loop=False)
sic = uwb.TurboDetector(uwb.SoftCancellation(true_variance=True), iterations=8)

stop = uwb.Stop(precision=0.2, max_bits=150_000, metric="bler")
runs = {
    name: uwb.evaluate(scenario, {"sic": sic}, "2:2:8", stop=stop)
    for name, scenario in {"decoder in the loop": inside, "decoder after it": after}.items()
}
uwb.plot_ber(runs, metric="bler", curves=["sic"], iterations=[], ax=plt.subplots(layout="constrained")[1])

# %%
# ## The EXIT chart
#
# One curve says how much the pulse detector learns from what it is told, and the other how much it is told in return.
# The staircase is the loop's real path. It climbs until the curves meet.
inspections = {
    name: uwb.inspect_llrs(scenario, sic, snr_db=6, bits=20_000)
    for name, scenario in {"decoder in the loop": inside, "decoder after it": after}.items()
}
_, panels = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
for axes, (name, inspection) in zip(panels, inspections.items(), strict=True):
    uwb.plot_llrs(inspection, "exit_chart", title=name, ax=axes)

# %%
# The decoder's own curve shows where the gain comes from: once its input passes about 0.7 bits of information, it
# returns nearly a whole bit.
_, panels = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
uwb.plot_llrs(inspections["decoder in the loop"], "decoder_exit_curve", ax=panels[0])
uwb.plot_llrs(inspections, ax=panels[1])
plt.show()
