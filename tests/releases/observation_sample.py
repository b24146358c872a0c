"""Release 989d14c made data/observations/989d14c.pt by running this file."""

import sys

import torch

import thiruwb_torch as uwb

if __name__ == "__main__":
    system = uwb.System(users=3, chips_per_frame=8, symbols=4, interferer_db=0)
    scenario = uwb.Scenario(system=system, channel=uwb.Ieee3a(taps=3), rake=uwb.Rake())

    def observed():
        return uwb.simulate(scenario, 1, torch.Generator().manual_seed(0)).observe(6)

    # The pickled observation has made none of its views yet.
    sample = {
        "observation": observed(),
        "received": observed().received(),
        "samples": observed().samples,
        "matched": observed().bit_graph().matched,
    }
    torch.save(sample, sys.argv[1])
