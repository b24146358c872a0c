"""
# From a measured channel to a BER

A radio's channel estimates usually arrive as a table, with noise before the first path and a sample rate of their own.
We read such a file, check how it was read, and measure error rates on it.
"""

# %%
# ## A file to read
#
# No measurements ship with the toolkit, so we make a stand-in: 60 office responses, sampled every nanosecond, with a
# row for each frame and tap. Put the path of your own file in its place.
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import thiruwb_torch as uwb

random = np.random.default_rng(0)
responses = uwb.Ieee4a(3, chip_ns=1.0, taps=100).fixed(60).responses.numpy()
lines = ["frame,rssi,tap,real,imag"]
for frame, response in enumerate(responses):
    lead = random.integers(30, 50)
    record = 8000 * np.pad(response, (lead, 60 - lead)) + 15 * random.normal(size=320).view(complex)
    lines += [f"{frame},{-80 - frame % 7},{tap},{value.real:.0f},{value.imag:.0f}" for tap, value in enumerate(record)]

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "office.csv"
    path.write_text("\n".join(lines))
    channel = uwb.load_channel(path, sample_period_ns=1.0, taps=40)

# %%
# ## How it was read
#
# The report accounts for every column, and names the setting behind each choice. Read it before you trust a number.
print(*channel.report[1:], sep="\n")

# %%
# The responses should start at tap 0, and die away well before the cut.
_, axes = plt.subplots(layout="constrained")
power_db = 10 * (channel.responses.abs() ** 2).log10()
axes.plot(power_db[:8].T, color="lightgrey", linewidth=0.8)
axes.plot(10 * (channel.responses.abs() ** 2).mean(0).log10(), label="mean of all responses")
axes.set(xlabel="delay (chips of 2 ns)", ylabel="power (dB)", ylim=(-50, 0))
axes.legend()

# %%
# ## Error rates on it
#
# The users of a packet get different responses from the file. The intervals hold for this set of 60, and another set
# from the same room would move the curves.
scenario = uwb.Scenario(
    system=uwb.System(users=8, chips_per_frame=100), channel=channel, rake=uwb.Rake(10, "strongest")
)
detectors = {"rake": uwb.MrcRake(), "sic": uwb.TurboDetector(uwb.SoftCancellation(), iterations=2)}
results = uwb.evaluate(scenario, detectors, "0:2:12", stop=uwb.Stop(0.15, 500_000))
loss = results.loss_db(1e-3, "sic")
print(f"At a BER of 0.001, SIC needs {loss.value:.2f} ± {loss.margin:.2f} dB more than a lone user.")
uwb.plot_ber(results, ax=plt.subplots(layout="constrained")[1])
plt.show()
