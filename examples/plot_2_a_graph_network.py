"""
# A graph network of your own

We write a small network that passes messages between bits, train it on a mix of loads, and then let the standard
comparison judge it against tuned rivals.
"""

# %%
# ## The network
#
# In the graph of bits, each bit is a node and each correlation between two signatures is an edge. A node hears two sums
# over its edges: the interference that its neighbours expect to cause, and their doubt about it. From these a network,
# which all nodes and iterations share, decides how far to trust the new estimate and how much of the last to keep. It
# sees only what is the same for both signs of a bit, so it need not learn that symmetry.
import tempfile
from collections.abc import Iterator
from dataclasses import replace

import matplotlib.pyplot as plt
import torch

import thiruwb_torch as uwb
from thiruwb_torch.training import CrossEntropy, Mix, Recipe, train


class GraphNet(uwb.IterativeDetector):
    def __init__(self, iterations: int = 8, width: int = 16) -> None:
        super().__init__(iterations)
        last = torch.nn.Linear(width, 3)
        # So that it starts as plain soft cancellation, with a little damping.
        torch.nn.init.zeros_(last.weight)
        torch.nn.init.zeros_(last.bias)
        self.update = torch.nn.Sequential(torch.nn.Linear(4, width), torch.nn.Tanh(), last)

    def iterate(self, observation: uwb.Observation, loop: uwb.Loop) -> Iterator[uwb.Iteration]:
        graph, noise = observation.bit_graph(), observation.chip_noise_variance[:, None, None]
        mean = llr = residual = torch.zeros_like(graph.matched)
        for _ in range(self.iterations):
            doubt = graph.multiply_squared(1 - mean**2, diagonal=False) / graph.energy
            variance = noise + doubt
            new = graph.matched - graph.multiply(mean)
            features = [doubt / variance, mean**2, (new * mean / variance).asinh(), (new * residual / variance).asinh()]
            echo, scale, keep = self.update(torch.stack(features, -1)).unbind(-1)
            residual = new + echo * doubt / variance * residual
            fresh = 2 * scale.exp() * (residual + graph.energy * mean) / variance
            llr = torch.lerp(fresh, llr, torch.sigmoid(keep - 2))
            iteration = loop.decide(llr)
            yield iteration
            mean = uwb.soft_bits(iteration.llr)

    def needs(self, scenario: uwb.Setup) -> uwb.Needs:
        return replace(super().needs(scenario), view="graph")


# %%
# ## Training on a mix
#
# Each batch draws its number of users and its SNRs anew. The logarithm keeps the heaviest load from deciding the whole
# loss. We may train on the suite's scenarios, because the comparison draws its packets from a seed of its own.
torch.manual_seed(0)
crowded = uwb.suite()["users_48"].scenario
mix = Mix(crowded, {"system.users": "32:112"})
recipe = Recipe(batch_bits=8000, validation_batches=4, loss=CrossEntropy(log=True), views=False)
untrained = GraphNet()
with tempfile.TemporaryDirectory() as folder:
    trained = train(mix, untrained, [8, 13], folder, recipe=recipe, trainer={"max_steps": 200}, copy=True)

# %%
# ## What training gained
untrained.trained_on = {}  # It is meant to be untrained, so no warning is needed.
detectors = {"untrained": untrained, "trained": trained, "amp": uwb.Amp(8)}
results = uwb.vary(crowded, detectors, 12, key="system.users", values="48:16:112", stop=uwb.Stop(0.2, 400_000))
uwb.plot_ber(results, iterations=[], curves=list(detectors), ax=plt.subplots(layout="constrained")[1])

# %%
# ## The verdict
#
# That `amp` had its default constants. The comparison has rivals that were tuned for each scenario. It sets the
# network against the best of them, against the best that is as quick, and against the estimated optimum. It says
# "better" only if the whole interval of the ratio lies below 1.
#
# Leave `scenarios` out to run them all, and add `output_dir` to
# get the tables for a paper.
board = uwb.compare({"graph_net": trained}, scenarios=["users_48", "users_96", "unseen_channel"])
print(board)
plt.show()
