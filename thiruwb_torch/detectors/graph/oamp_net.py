"""OAMP-Net2, of He, Wen, Jin and Li."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn

from thiruwb_torch._kernels.soft_bits import soft_bits
from thiruwb_torch.detectors.iterative import Iteration, IterativeDetector, Loop
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit

_LEAST_VARIANCE = 1e-9
# An eigenvalue under this share of the largest is rounding, and spans no dimension of the signal.
_RANK_TOLERANCE = 1e-5
_ROUNDINGS = 64


class OampNet(IterativeDetector):
    """OAMP-Net2: orthogonal AMP with four learned numbers γ, θ, φ and ξ in each layer. Untrained, it is OAMP.

    For y = H·x + noise, with K bits in N dimensions, each layer finds

        v² = (‖y − H·x‖² − N·σ²) / tr G
        W ∝ v²·Hᵀ·(v²·H·Hᵀ + σ²·I)⁻¹,    with tr(W·H) = K
        r = x + γ·W·(y − H·x)
        τ² = (v²·‖I − θ·W·H‖² + θ²·σ²·‖W‖²) / K
        Λ = 2r/τ²;    x = φ·(tanh((Λ + prior)/2) − ξ·r)

    It works in the eigenvectors of each of `BitGraph.dense`'s groups, so no layer solves anything, and N counts only
    the dimensions that the signatures span. All bits share one τ², which suits only equal powers. It maps an
    `Observation`, and optional priors [batch, users, symbols], to a `Detection`.

    Args:
        iterations: The number of layers.
        tolerance: A packet keeps its LLRs once no soft bit moves by more than this.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> bool((OampNet(iterations=4)(packets.observe(snr_db=20)).llr * packets.bits > 0).all())
        True
    """

    def __init__(self, iterations: int = 10, *, tolerance: float | None = None) -> None:
        super().__init__(iterations, tolerance=tolerance)
        self.gamma, self.theta = nn.Parameter(torch.ones(self.iterations)), nn.Parameter(torch.ones(self.iterations))
        # Nobody hears the last layer's x.
        self.phi, self.xi = (
            nn.Parameter(torch.ones(self.iterations - 1)),
            nn.Parameter(torch.zeros(self.iterations - 1)),
        )

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield the layers."""
        graph, noise = observation.bit_graph(), observation.chip_noise_variance[:, None, None]
        power, basis = torch.linalg.eigh(graph.dense())
        spans = power > _RANK_TOLERANCE * power.amax(2, keepdim=True)
        # Along the other eigenvectors there is only rounding, which a high SNR would amplify.
        rounding = (
            _ROUNDINGS
            * torch.finfo(power.dtype).eps
            * (basis.square() * graph.to_groups(graph.energy)[..., None]).sum(2)
        )
        is_resolved = power > rounding
        power, is_sent = power.clamp(min=0), graph.energy > 0
        bits = _total(graph.to_groups(is_sent.to(power.dtype))).clamp(min=1)
        silent, trace = power.shape[2] - bits, _total(power).clamp(min=_LEAST_VARIANCE**3)
        estimate = torch.zeros_like(graph.matched) if loop.prior is None else soft_bits(loop.prior)
        for layer in range(self.iterations):
            # Hᵀ·(y − H·x), along each eigenvector.
            residual = (basis * graph.to_groups(graph.matched - graph.multiply(estimate))[..., None]).sum(2)
            error = (_total(spans * (residual**2 / power.where(spans, 1) - noise)) / trace).clamp(min=_LEAST_VARIANCE)
            gain = is_resolved / (power + noise / error)
            gain = gain * bits / _total(gain * power).clamp(min=_LEAST_VARIANCE**2)
            linear = estimate + self.gamma[layer] * graph.from_groups((basis * (gain * residual)[:, :, None]).sum(3))
            gain = self.theta[layer] * gain
            variance = (error * (_total((1 - gain * power) ** 2) - silent) + noise * _total(gain**2 * power)) / bits
            variance = graph.from_groups(variance.expand_as(power)).clamp(min=_LEAST_VARIANCE**2)
            iteration = loop.decide(2 * is_sent * linear / variance)
            yield iteration
            estimate = self.phi[layer] * (soft_bits(iteration.llr) - self.xi[layer] * linear)

    def needs(self, scenario: Setup) -> Needs:
        return replace(super().needs(scenario), view="dense")

    def multiplications(self, observation: Observation) -> PerBit:
        graph = observation.bit_graph()
        # The eigenvectors of n bits take about 4n³ multiplications, of which each layer is charged its share.
        size = graph.to_groups(graph.matched).shape[2]
        return torch.full_like(graph.matched, 4 * size**2 // self.iterations + 2 * size + graph.width + 18)


def _total(values: Tensor) -> Tensor:
    return values.sum(2, keepdim=True)
