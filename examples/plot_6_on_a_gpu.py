"""
# On a GPU

**No GPU has run this example, or any of the toolkit.** This page was made on a CPU. If you have a GPU, the example
checks it against the CPU, times a sweep, trains a detector, and prints a report. Please send us that report, whatever
it says.

In Colab, choose a GPU under *Runtime*, upload the toolkit's folder or wheel, and install it first with
`%pip install ./thiruwb-torch`.
"""

# %%
# ## The device
import copy
import platform
import tempfile
import time

import matplotlib.pyplot as plt
import torch

import thiruwb_torch as uwb
from thiruwb_torch.training import Recipe, train

device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
report = {
    "versions": f"thiruwb-torch {uwb.__version__}, torch {torch.__version__}, Python {platform.python_version()}",
    "device": torch.cuda.get_device_name() if device.type == "cuda" else "a CPU, so nothing here checks a GPU",
}

# %%
# ## The same packets on both
#
# The device should give the CPU's LLRs, up to rounding.
scenario = uwb.suite()["users_48"].scenario
detectors = {
    "sic": uwb.TurboDetector(uwb.SoftCancellation(), iterations=4),
    "chip_sic": uwb.TurboDetector(uwb.ChipCancellation(), iterations=4, damping=0.3),
    "ep": uwb.ExpectationPropagation(2),
    "amp": uwb.Amp(8),
}
packets = uwb.simulate(scenario, 8, torch.Generator().manual_seed(0))
for label, detector in detectors.items():
    expected = detector(packets.observe(snr_db=10)).llr
    found = copy.deepcopy(detector).to(device)(packets.to(device).observe(snr_db=10)).llr.cpu()
    error = float((found - expected).norm() / expected.norm())
    report[f"LLRs of {label}"] = f"{'agree' if error < 1e-3 else 'DIFFER'}, with a relative error of {error:.1e}"

# %%
# ## A sweep on both
#
# A GPU draws other packets than a CPU does, so the two error rates should agree within their intervals. The CPU gets
# another seed, so that this is a real test without a GPU too.
pair = {label: detectors[label] for label in ("sic", "amp")}
stop = uwb.Stop(precision=0, max_bits=5_000_000 if device.type == "cuda" else 200_000)
results = uwb.evaluate(scenario, pair, "4:2:10", stop=stop, device=device)
on_cpu = uwb.evaluate(scenario, pair, "4:2:10", stop=uwb.Stop(0, 200_000), device="cpu", seed=1)
for label in pair:
    difference = results.ber(label, 8) - on_cpu.ber(label, 8)
    # Twice the 95 % margin, so that chance seldom raises an alarm.
    verdict = "agrees" if abs(difference.value) < 2 * difference.margin else "DIFFERS"
    report[f"BER of {label}"] = f"{verdict}: {results.ber(label, 8).value:.2e} and {on_cpu.ber(label, 8).value:.2e}"
speeds = [run.timing["bits_per_second"] for run in (results, on_cpu)]
report["sweep"] = f"{speeds[0]:,.0f} bits a second, {speeds[0] / speeds[1]:.1f} times the CPU's"
uwb.plot_ber(results, iterations=[], ax=plt.subplots(layout="constrained")[1])

# %%
# ## Training on the device
untrained = uwb.TurboDetector(uwb.SoftCancellation(), iterations=4, learn=True)
began = time.perf_counter()
with tempfile.TemporaryDirectory() as folder:
    recipe = Recipe(batch_bits=8000, validation_batches=2, views=False)
    trained = train(scenario, untrained, [10, 14], folder, recipe=recipe, trainer={"max_steps": 100}, device=device)
seconds = time.perf_counter() - began
after = uwb.evaluate(scenario, {"sic": detectors["sic"], "trained": trained}, 12, stop=stop, device=device)
gain = after.ber("sic") / after.ber("trained")
report["training"] = f"100 steps in {seconds:.0f} s, for {gain.value:.1f} ± {gain.margin:.1f} times fewer errors"

# %%
# ## The report
if device.type == "cuda":
    report["peak memory"] = f"{torch.cuda.max_memory_allocated() / 2**20:,.0f} MiB"
print(*(f"{name}: {value}" for name, value in report.items()), sep="\n")
plt.show()
