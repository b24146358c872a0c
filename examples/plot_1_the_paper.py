"""
# The paper's main curve

Five users share a channel, and four of them are 10 dB stronger than the one that we listen to. We measure what the
paper's turbo detectors gain over a Rake receiver, and then watch their beliefs sharpen from one iteration to the next.
"""

# %%
# ## The link and the receivers
#
# The defaults of `System` and `Scenario` are the paper's. Like the paper, we keep one set of 100 indoor channels.
import matplotlib.pyplot as plt

import thiruwb_torch as uwb

scenario = uwb.Scenario(channel=uwb.Ieee3a(1).fixed(100))
detectors = {
    "rake": uwb.MrcRake(),
    "gaussian": uwb.TurboDetector(uwb.GaussianApproximation(threshold_db=10), iterations=2),
    "sic": uwb.TurboDetector(uwb.SoftCancellation(), iterations=2),
}

# %%
# ## Errors against SNR
#
# All detectors see the same packets, and each point stops once its BER is known to 10 %.
results = uwb.evaluate(scenario, detectors, snr_db="0:2:12", stop=uwb.Stop(precision=0.1, max_bits=2_000_000))
print(results)
uwb.plot_ber(results, ax=plt.subplots(layout="constrained")[1])

# %%
# After two iterations, both turbo detectors lie on the single-user bound. Because the packets are shared, a ratio of
# two error rates has a narrower interval than either rate has alone.
gain = results.ber("rake", 10) / results.ber("sic", 10)
print(f"At 10 dB, SIC makes {gain.value:.1f} ± {gain.margin:.1f} times fewer errors than the Rake.")

# %%
# ## The LLRs by iteration
#
# Each LLR is multiplied by its true bit, so what lies left of zero is an error. The second iteration cancels the
# strong users, and thins that tail out.
inspection = uwb.inspect_llrs(scenario, detectors["sic"], snr_db=10, bits=100_000)
print(inspection)
uwb.plot_llrs(inspection, "histograms", ax=plt.subplots(layout="constrained")[1])
plt.show()
