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
# An eigenvalue under this share of the largest spans no dimension of the signal.
_RANK_TOLERANCE = 1e-5
# An eigenvalue under this many roundings of its bits' energies is only rounding.
_ROUNDINGS = 64


class OampNet(IterativeDetector):
    """OAMP-Net2: orthogonal AMP with four learned numbers γ, θ, φ and ξ in each layer.

    Untrained, it is OAMP. For y = H·x + noise, with K bits in N dimensions, each layer
    finds

        v² = (‖y − H·x‖² − N·σ²) / tr G
        W ∝ v²·Hᵀ·(v²·H·Hᵀ + σ²·I)⁻¹,    with tr(W·H) = K
        r = x + γ·W·(y − H·x)
        τ² = (v²·‖I − θ·W·H‖² + θ²·σ²·‖W‖²) / K
        Λ = 2r/τ²;    x = φ·(tanh((Λ + prior)/2) − ξ·r)

    It works in the eigenvectors of each group of `BitGraph.gram`, so no layer solves
    anything, and N counts only the dimensions that the signatures span. All bits share
    one τ², which suits only equal powers. It maps an `Observation`, and optional priors
    [batch, users, symbols], to a `Detection`.

    Args:
        iterations: The number of layers.
        tolerance: A packet keeps its LLRs once no soft bit moves by more than this.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> llr = OampNet(iterations=4)(packets.observe(snr_db=20)).llr
        >>> torch.equal(llr.sign(), packets.bits)
        True
    """

    def __init__(self, iterations: int = 10, *, tolerance: float | None = None) -> None:
        super().__init__(iterations, tolerance=tolerance)
        self.gamma = nn.Parameter(torch.ones(self.iterations))
        self.theta = nn.Parameter(torch.ones(self.iterations))
        # The last layer's x is never used, so it has no φ or ξ.
        self.phi = nn.Parameter(torch.ones(self.iterations - 1))
        self.xi = nn.Parameter(torch.zeros(self.iterations - 1))

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield the layers."""
        graph = observation.bit_graph()
        noise = observation.chip_noise_variance[:, None, None]
        power, basis = torch.linalg.eigh(graph.gram())
        spans_signal = power > _RANK_TOLERANCE * power.amax(2, keepdim=True)
        # Along the other eigenvectors a high SNR would only amplify rounding.
        is_resolved = power > _rounding(basis, graph.to_groups(graph.energy))
        power = power.clamp(min=0)
        is_sent = graph.energy > 0
        sent_bits = _total(graph.to_groups(is_sent.to(power.dtype))).clamp(min=1)
        silent_bits = power.shape[2] - sent_bits
        trace = _total(power).clamp(min=_LEAST_VARIANCE**3)

        estimate = torch.zeros_like(graph.matched)
        if loop.prior is not None:
            estimate = soft_bits(loop.prior)
        for layer in range(self.iterations):
            # Hᵀ·(y − H·x), along each eigenvector.
            residual = graph.to_groups(graph.matched - graph.multiply(estimate))
            residual = (basis * residual[..., None]).sum(2)
            # v², the variance of the estimate's error.
            excess = residual**2 / power.where(spans_signal, 1) - noise
            error = (_total(spans_signal * excess) / trace).clamp(min=_LEAST_VARIANCE)
            # W, as a gain along each eigenvector, and with it r.
            gain = is_resolved / (power + noise / error)
            gain = gain * sent_bits / _total(gain * power).clamp(min=_LEAST_VARIANCE**2)
            update = (basis * (gain * residual)[:, :, None]).sum(3)
            linear = estimate + self.gamma[layer] * graph.from_groups(update)
            # τ², the variance of r.
            gain = self.theta[layer] * gain
            of_bits = error * (_total((1 - gain * power) ** 2) - silent_bits)
            of_noise = noise * _total(gain**2 * power)
            variance = ((of_bits + of_noise) / sent_bits).expand_as(power)
            variance = graph.from_groups(variance).clamp(min=_LEAST_VARIANCE**2)

            iteration = loop.decide(2 * is_sent * linear / variance)
            yield iteration
            mean = soft_bits(iteration.llr)
            estimate = self.phi[layer] * (mean - self.xi[layer] * linear)

    def needs(self, scenario: Setup) -> Needs:
        return replace(super().needs(scenario), view="dense")

    def multiplications(self, observation: Observation) -> PerBit:
        graph = observation.bit_graph()
        size = graph.to_groups(graph.matched).shape[2]
        # The eigenvectors of n bits take about 4n³, which all layers share.
        eigenvectors = 4 * size**2 // self.iterations
        each = eigenvectors + 2 * size + graph.width + 18
        return torch.full_like(graph.matched, each)


def _rounding(basis: Tensor, energy: Tensor) -> Tensor:
    """Return for each eigenvector the eigenvalue that rounding alone could give it."""
    energy_along = (basis.square() * energy[..., None]).sum(2)
    return _ROUNDINGS * torch.finfo(basis.dtype).eps * energy_along


def _total(values: Tensor) -> Tensor:
    """Return the sum over each group of bits."""
    return values.sum(2, keepdim=True)
