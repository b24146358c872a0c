"""GEPNet, of Kosasih, Onasis, Miloslavskaya, Hardjawana, Andrean and Vucetic."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from thiruwb_torch._kernels.soft_bits import soft_bits
from thiruwb_torch._support.checks import InputError, require_flag, require_integer
from thiruwb_torch.detectors.iterative import Iteration, IterativeDetector, Loop
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit

_LEAST_VARIANCE = 1e-3
_MOST_EDGE_VALUES = 2**26


class _Gaussian(NamedTuple):
    """A Gaussian for each bit, in its natural parameters."""

    precision: Tensor
    shift: Tensor  # the precision times the mean


class GepNet(IterativeDetector):
    """GEPNet: expectation propagation (EP) whose LLRs a graph network corrects.

    It works on the `BitGraph`. Each bit has features u and a state g. In each
    iteration, after EP has found its cavity, the network runs `rounds` of

        mᵢ = Σⱼ MLP(uᵢ, uⱼ, Gᵢⱼ, σ²)
        gᵢ = GRU(gᵢ; mᵢ, the cavity's mean and variance)
        uᵢ = linear(gᵢ)

    A readout of u then corrects the cavity's LLR, so that untrained the detector is EP.
    The paper's readout replaces that LLR.

    For BPSK, the network sees only what stays the same when a bit and its signature
    both change sign: Gᵢⱼ as Gᵢⱼ·mᵢ·mⱼ, with the soft bits m, and the size of the
    cavity's mean. As a bit may hear only some neighbours, it is also told its residual
    z − G·m. The detector maps an `Observation`, and optional priors [batch, users,
    symbols], to a `Detection`.

    Args:
        iterations: How many iterations to run. They share the network.
        features: The length of u.
        width: The length of g, and the width of the networks.
        rounds: The rounds of messages in each iteration.
        neighbours: How many of its most correlated bits each bit hears. None takes all,
            as the paper does.
        bypass: Leave the network out, which gives EP on the same graph.
        damping: The share of EP's old beliefs that is kept, from 0 to 0.9.
        tolerance: A packet keeps its LLRs once no soft bit moves by more than this.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> llr = GepNet(iterations=3, width=16)(packets.observe(snr_db=20)).llr
        >>> torch.equal(llr.sign(), packets.bits)
        True
    """

    adjustable = ("iterations", "neighbours", "bypass", "damping", "tolerance")

    def __init__(
        self,
        iterations: int = 10,
        *,
        features: int = 8,
        width: int = 64,
        rounds: int = 2,
        neighbours: int | None = 8,
        bypass: bool = False,
        damping: float = 0.7,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(iterations, damping=damping, tolerance=tolerance)
        self.features = require_integer("features", features, maximum=1024)
        self.width = require_integer("width", width, 2, 1024)
        self.rounds = require_integer("rounds", rounds, maximum=100)
        self.bypass = require_flag("bypass", bypass)
        if neighbours is not None:
            neighbours = require_integer("neighbours", neighbours)
        self.neighbours = neighbours

        self.start = nn.Linear(3, self.features)
        self.message = _network(2 * self.features + 3, self.width, self.features)
        self.readout = _network(self.features, self.width, 2)
        self.memory = nn.GRUCell(self.features + 4, self.width)
        self.to_features = nn.Linear(self.width, self.features)
        for parameter in self.readout[-1].parameters():
            nn.init.zeros_(parameter)
        self.requires_grad_(not bypass)

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield the iterations."""
        graph = observation.bit_graph()
        noise = observation.chip_noise_variance[:, None, None]
        gram = graph.gram()
        matched = graph.to_groups(graph.matched)
        is_sent = graph.energy > 0
        network = None if self.bypass else _Corrector(self, gram, matched, noise)

        prior = torch.zeros_like(matched)
        if loop.prior is not None:
            prior = graph.to_groups(loop.prior)
        belief = _matching(prior)
        for _ in loop.steps:
            cavity = _cavities(gram / noise[..., None], matched / noise, belief)
            llr = 2 * cavity.shift if network is None else network.llr(cavity)
            iteration = loop.decide(is_sent * graph.from_groups(llr))
            yield iteration
            posterior = _matching(graph.to_groups(iteration.llr))
            belief = self._updated(belief, posterior, cavity)

    def _updated(
        self, belief: _Gaussian, posterior: _Gaussian, cavity: _Gaussian
    ) -> _Gaussian:
        """Return EP's damped new belief, or the old one where that is improper."""
        is_valid = posterior.precision > cavity.precision
        precision = posterior.precision - cavity.precision
        precision = precision.where(is_valid, belief.precision)
        shift = (posterior.shift - cavity.shift).where(is_valid, belief.shift)
        return _Gaussian(
            torch.lerp(precision, belief.precision, self.damping),
            torch.lerp(shift, belief.shift, self.damping),
        )

    def needs(self, scenario: Setup) -> Needs:
        system = scenario.system
        bits = system.users * system.symbols
        symbols_separate = system.guard and not system.max_delay
        group_size = system.users if symbols_separate else bits
        heard = 0 if self.bypass else min(self.neighbours or bits, group_size)
        values = bits * heard * self.width
        if values > _MOST_EDGE_VALUES:
            neighbours = _MOST_EDGE_VALUES // (bits * self.width)
            symbols = max(1, system.symbols * _MOST_EDGE_VALUES // values)
            remedy = (
                f"neighbours={neighbours}"
                if neighbours
                else f"system.symbols={symbols}"
            )
            raise InputError(
                f"GepNet's messages would hold {values:.2g} values for one packet; "
                f"set {remedy}"
            )
        return replace(super().needs(scenario), view="dense", values=values)

    def multiplications(self, observation: Observation) -> PerBit:
        graph = observation.bit_graph()
        size = graph.to_groups(graph.matched).shape[2]
        each = size**2 // 3 + 2 * size + 6
        if not self.bypass:
            edges = _heard(self.neighbours, size) * _weights(self.message)
            node = _weights(self.memory) + _weights(self.to_features)
            each += self.rounds * (edges + node) + _weights(self.readout) + size
        return torch.full_like(graph.matched, each)


def _heard(neighbours: int | None, size: int) -> int:
    """Return how many neighbours a bit hears in a group of this size."""
    return min(neighbours or size, size - 1)


class _Corrector:
    """One run of a `GepNet`'s network, which keeps its state between iterations.

    The network's tensors have a row for each bit of the whole batch.
    """

    def __init__(
        self, detector: GepNet, gram: Tensor, matched: Tensor, noise: Tensor
    ) -> None:
        self._detector = detector
        self._gram = gram
        self._matched = matched
        batch, groups, size = matched.shape
        energy = gram.diagonal(dim1=2, dim2=3)
        energy = energy.where(energy > 0, 1)
        self._per_deviation = (noise * energy).rsqrt()
        self._noise_level = ((noise / energy).log() / 4).flatten()

        coupling = gram / energy[..., None]
        # A bit must not be its own neighbour.
        strength = coupling.detach().abs() - 2 * torch.diag_embed(
            torch.ones_like(energy)
        )
        nearest = strength.topk(_heard(detector.neighbours, size)).indices
        self._coupling = coupling.gather(3, nearest).flatten(0, 2)
        group = torch.arange(batch * groups, device=gram.device)
        self._neighbours = (nearest + size * group.view(batch, groups, 1, 1)).flatten(
            0, 2
        )

        inputs = [
            (matched / energy).abs().asinh().flatten(),
            energy.log().flatten() / 4,
            self._noise_level,
        ]
        self._features = detector.start(torch.stack(inputs, 1))
        self._state = self._features.new_zeros(self._features.shape[0], detector.width)

    def llr(self, cavity: _Gaussian) -> Tensor:
        """Return the corrected LLRs of one iteration's cavities."""
        detector = self._detector
        mean = soft_bits(2 * cavity.shift)
        node_inputs = self._node_inputs(cavity, mean)
        edge_inputs = self._edge_inputs(mean)
        for _ in range(detector.rounds):
            others = self._features.index_select(0, self._neighbours.flatten())
            others = others.view(*self._neighbours.shape, detector.features)
            own = self._features[:, None].expand_as(others)
            heard = detector.message(torch.cat([own, others, edge_inputs], 2)).sum(1)
            self._state = detector.memory(
                torch.cat([heard, node_inputs], 1), self._state
            )
            self._features = detector.to_features(self._state)
        scale, offset = detector.readout(self._features).T.reshape(2, *mean.shape)
        return 4 * torch.sigmoid(scale) * cavity.shift + 4 * offset * mean

    def _node_inputs(self, cavity: _Gaussian, mean: Tensor) -> Tensor:
        """Return what each bit is told of its cavity and its residual, [bits, 4]."""
        expected = (self._gram * mean[:, :, None]).sum(3)
        residual = (self._matched - expected) * self._per_deviation
        inputs = [
            cavity.shift.abs().asinh() - 2,
            -cavity.precision.log() / 2,
            (mean * residual).asinh(),
            residual.abs().asinh(),
        ]
        return torch.stack(inputs, 3).flatten(0, 2)

    def _edge_inputs(self, mean: Tensor) -> Tensor:
        """Return what each bit is told of each neighbour, [bits, neighbours, 3]."""
        coupling = self._coupling
        neighbour_mean = mean.flatten()[self._neighbours]
        inputs = [
            4 * coupling * mean.reshape(-1, 1) * neighbour_mean,
            4 * coupling.abs(),
            self._noise_level[:, None].expand_as(coupling),
        ]
        return torch.stack(inputs, 2)


def _cavities(gram: Tensor, matched: Tensor, belief: _Gaussian) -> _Gaussian:
    """Return what the samples and the other bits' beliefs say of each bit."""
    # Each cavity is a difference of large numbers.
    wide = gram.dtype if gram.device.type == "mps" else torch.float64
    rounding = 8 * torch.finfo(gram.dtype).eps * gram.diagonal(dim1=2, dim2=3)
    ridge = belief.precision.to(wide) + rounding
    factor, _ = torch.linalg.cholesky_ex(gram.to(wide) + torch.diag_embed(ridge))
    covariance = torch.cholesky_inverse(factor)
    mean = (covariance @ (matched.to(wide) + belief.shift)[..., None])[..., 0]
    variance = covariance.diagonal(dim1=2, dim2=3)
    precision = (1 / variance - belief.precision).to(gram.dtype).clamp(min=1e-9)
    shift = (mean / variance - belief.shift).to(gram.dtype)
    return _Gaussian(precision, shift)


def _matching(llr: Tensor) -> _Gaussian:
    """Return the Gaussian with the mean and the variance of a bit with this LLR."""
    mean = soft_bits(llr)
    precision = 1 / (1 - mean * mean).clamp(min=_LEAST_VARIANCE)
    return _Gaussian(precision, mean * precision)


def _weights(network: nn.Module) -> int:
    """Return the number of a network's weights, without its biases."""
    return sum(one.numel() for one in network.parameters() if one.ndim == 2)


def _network(inputs: int, width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, width),
        nn.LeakyReLU(0.1),
        nn.Linear(width, width // 2),
        nn.LeakyReLU(0.1),
        nn.Linear(width // 2, outputs),
    )
