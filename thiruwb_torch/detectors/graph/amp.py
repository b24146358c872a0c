"""Approximate message passing on the graph of bits."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch

from thiruwb_torch._kernels.soft_bits import soft_bits
from thiruwb_torch._support.checks import require_number
from thiruwb_torch.detectors.graph.state_evolution import (
    amp_state_evolution,
    is_random_cdma,
)
from thiruwb_torch.detectors.iterative import Iteration, IterativeDetector, Loop
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit


class Amp(IterativeDetector):
    """Approximate message passing (AMP) on the `BitGraph`.

    An iteration costs two products of a matrix and a vector, and solves nothing. With
    E = diag G, and from soft bits m and a residual e of 0, each iteration finds

        w = Σⱼ (Gᵢⱼ/E)²·(1 − mⱼ²),    over the other bits j
        e = (z − G·m)/E + onsager·(w/v)·e,    with the last iteration's v and e
        v = σ²/E + w
        Λ = 2·(m + e)/v, damped;    m = tanh((Λ + prior)/2)

    It maps an `Observation`, and optional priors [batch, users, symbols], to a
    `Detection`.

    Args:
        iterations: How many iterations to run.
        onsager: The weight of Onsager's correction, which takes out a bit's echo of its
            own last estimate. Under 1 the iterations settle sooner, and under a very
            heavy load freeze on wrong bits.
        damping: The share of the last Λ that is kept, from 0 to 0.9.
        learn: Which of "damping", "weight" (on Onsager's correction) and "interference"
            (on w) become a parameter for each iteration. True takes all.
        tolerance: A packet keeps its LLRs once no soft bit moves by more than this.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> llr = Amp(iterations=6)(packets.observe(snr_db=20)).llr
        >>> torch.equal(llr.sign(), packets.bits)
        True
    """

    learnable = ("damping", "weight", "interference")

    def __init__(
        self,
        iterations: int = 8,
        *,
        onsager: float = 1.0,
        damping: float = 0.2,
        learn: bool | Iterable[str] = False,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(iterations, damping=damping, learn=learn, tolerance=tolerance)
        self.onsager = require_number("onsager", onsager, 0, 2)

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield the iterations."""
        graph = observation.bit_graph()
        # A silent bit has no energy, and gets an LLR of 0.
        is_sent = graph.energy > 0
        per_energy = 1 / graph.energy.where(is_sent, 1)
        noise = observation.chip_noise_variance[:, None, None] * per_energy
        mean = torch.zeros_like(noise) if loop.prior is None else soft_bits(loop.prior)
        echo = torch.zeros_like(noise)  # onsager·e/v
        llr = None
        for step in loop.steps:
            uncancelled = graph.multiply_squared(1 - mean * mean, diagonal=False)
            interference = step.interference * uncancelled * per_energy * per_energy
            residual = (graph.matched - graph.multiply(mean)) * per_energy
            residual = residual + interference * echo
            variance = noise + interference
            llr = step.blend(2 * is_sent * (mean + residual) / variance, llr)
            iteration = loop.decide(llr)
            yield iteration
            mean = soft_bits(iteration.llr)
            weight = 1 if step.weight is None else step.weight
            echo = self.onsager * weight * residual / variance

    def needs(self, scenario: Setup) -> Needs:
        return replace(super().needs(scenario), view="graph")

    def multiplications(self, observation: Observation) -> PerBit:
        graph = observation.bit_graph()
        return torch.full_like(graph.matched, 2 * graph.width + 8)

    def predicted_ber(self, scenario: Setup, snr_db: float) -> list[float] | None:
        is_textbook = self.onsager == 1 and self.damping == 0
        is_fixed = not self.learn and self.tolerance is None
        if not (is_textbook and is_fixed and is_random_cdma(scenario)):
            return None
        load = (scenario.system.users - 1) / scenario.system.frames_per_symbol
        return amp_state_evolution(load, snr_db, self.iterations)
