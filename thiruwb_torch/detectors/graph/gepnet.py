"""GEPNet, of Kosasih, Onasis, Miloslavskaya, Hardjawana, Andrean and Vucetic."""

from collections.abc import Callable, Iterator
from dataclasses import replace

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


class GepNet(IterativeDetector):
    """GEPNet: expectation propagation on the `BitGraph`, with a graph network between its cavities and its posteriors.

    Each bit has features u and a state g. In each iteration, after EP has found its cavity, the network runs `rounds`
    of

        mᵢ = Σⱼ MLP(uᵢ, uⱼ, Gᵢⱼ, σ²);    gᵢ = GRU(gᵢ; mᵢ, the cavity's mean and variance);    uᵢ = linear(gᵢ)

    and a readout of u corrects the cavity's LLR, so that untrained it is EP. The paper's readout replaces that LLR.

    For BPSK, the network sees only what stays the same when a bit's sign and its signature are both turned over: Gᵢⱼ as
    Gᵢⱼ·mᵢ·mⱼ, with the soft bits m, and the size of the cavity's mean. As a bit may hear only some neighbours, it is
    also told its residual z − G·m. It maps an `Observation`, and optional priors [batch, users, symbols], to a
    `Detection`.

    Args:
        iterations: How many iterations to run. They share the network.
        features: The length of u.
        width: The length of g, and the width of the networks.
        rounds: The rounds of messages in each iteration.
        neighbours: How many of its most correlated bits each bit hears. None takes all, as the paper does.
        bypass: Leave the network out, which gives EP on the same graph.
        damping: The share of EP's old beliefs that is kept, from 0 to 0.9.
        tolerance: A packet keeps its LLRs once no soft bit moves by more than this.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> bool((GepNet(iterations=3, width=16)(packets.observe(snr_db=20)).llr * packets.bits > 0).all())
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
        self.features = features = require_integer("features", features, maximum=1024)
        self.width = width = require_integer("width", width, 2, 1024)
        self.rounds, self.bypass = require_integer("rounds", rounds, maximum=100), require_flag("bypass", bypass)
        self.neighbours = None if neighbours is None else require_integer("neighbours", neighbours)
        self.start = nn.Linear(3, features)
        self.message, self.readout = _network(2 * features + 3, width, features), _network(features, width, 2)
        self.memory, self.to_features = nn.GRUCell(features + 4, width), nn.Linear(width, features)
        for parameter in self.readout[-1].parameters():
            nn.init.zeros_(parameter)
        self.requires_grad_(not bypass)

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield the iterations."""
        graph, noise = observation.bit_graph(), observation.chip_noise_variance[:, None, None]
        gram, matched, is_sent = graph.dense(), graph.to_groups(graph.matched), graph.energy > 0
        network = None if self.bypass else self._corrected(gram, matched, noise)
        precision, shift = _matching(torch.zeros_like(matched) if loop.prior is None else graph.to_groups(loop.prior))
        for _ in loop.steps:
            sharpness, cavity_shift = _cavities(gram / noise[..., None], matched / noise, precision, shift)
            llr = 2 * cavity_shift if network is None else network(sharpness, cavity_shift)
            iteration = loop.decide(is_sent * graph.from_groups(llr))
            yield iteration
            new_precision, new_shift = _matching(graph.to_groups(iteration.llr))
            is_valid = new_precision > sharpness
            precision = torch.lerp((new_precision - sharpness).where(is_valid, precision), precision, self.damping)
            shift = torch.lerp((new_shift - cavity_shift).where(is_valid, shift), shift, self.damping)

    def _corrected(self, gram: Tensor, matched: Tensor, noise: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """Return a function from one iteration's cavities to its LLRs, which keeps the network's state."""
        energy, size = gram.diagonal(dim1=2, dim2=3), gram.shape[3]
        energy = energy.where(energy > 0, 1)
        coupling, level = gram / energy[..., None], (noise / energy).log() / 4
        strength = coupling.detach().abs() - 2 * torch.diag_embed(torch.ones_like(energy))
        nearest = strength.topk(min(self.neighbours or size, size - 1)).indices
        coupling, level = coupling.gather(3, nearest).flatten(0, 2), level.flatten()
        nearest = (
            nearest + size * torch.arange(len(level) // size, device=gram.device).view(*gram.shape[:2], 1, 1)
        ).flatten(0, 2)
        features = self.start(
            torch.stack([(matched / energy).abs().asinh().flatten(), energy.log().flatten() / 4, level], 1)
        )
        state = features.new_zeros(len(features), self.width)

        def corrected(sharpness: Tensor, shift: Tensor) -> Tensor:
            nonlocal features, state
            mean = soft_bits(2 * shift)
            residual = (matched - (gram * mean[:, :, None]).sum(3)) * (noise * energy).rsqrt()
            cavity = [shift.abs().asinh() - 2, -sharpness.log() / 2, (mean * residual).asinh(), residual.abs().asinh()]
            agreement = 4 * coupling * mean.reshape(-1, 1) * mean.flatten()[nearest]
            edges = torch.stack([agreement, 4 * coupling.abs(), level[:, None].expand_as(coupling)], 2)
            for _ in range(self.rounds):
                others = features.index_select(0, nearest.flatten()).view(*nearest.shape, self.features)
                heard = self.message(torch.cat([features[:, None].expand_as(others), others, edges], 2)).sum(1)
                state = self.memory(torch.cat([heard, torch.stack(cavity, 3).flatten(0, 2)], 1), state)
                features = self.to_features(state)
            scale, offset = self.readout(features).T.reshape(2, *shift.shape)
            return 4 * torch.sigmoid(scale) * shift + 4 * offset * mean

        return corrected

    def needs(self, scenario: Setup) -> Needs:
        system = scenario.system
        bits, symbols_separate = system.users * system.symbols, system.guard and not system.max_delay
        heard = 0 if self.bypass else min(self.neighbours or bits, system.users if symbols_separate else bits)
        if (values := bits * heard * self.width) > _MOST_EDGE_VALUES:
            fitting = _MOST_EDGE_VALUES // (bits * self.width)
            remedy = (
                f"neighbours={fitting}"
                if fitting
                else f"system.symbols={max(1, system.symbols * _MOST_EDGE_VALUES // values)}"
            )
            raise InputError(f"GepNet's messages would hold {values:.2g} values for one packet; set {remedy}")
        return replace(super().needs(scenario), view="dense", values=values)

    def multiplications(self, observation: Observation) -> PerBit:
        graph = observation.bit_graph()
        size = graph.to_groups(graph.matched).shape[2]
        edge, node, readout = (
            sum(one.numel() for part in parts for one in part.parameters() if one.ndim == 2)
            for parts in ([self.message], [self.memory, self.to_features], [self.readout])
        )
        network = self.rounds * (min(self.neighbours or size, size - 1) * edge + node) + readout
        return torch.full_like(graph.matched, size**2 // 3 + 2 * size + 6 + (0 if self.bypass else network + size))


def _cavities(gram: Tensor, matched: Tensor, precision: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """Return what the samples and the other bits say of each bit: a precision, and that times a mean."""
    # Each cavity is a difference of large numbers.
    wide = gram.dtype if gram.device.type == "mps" else torch.float64
    rounding = 8 * torch.finfo(gram.dtype).eps * gram.diagonal(dim1=2, dim2=3)
    factor, _ = torch.linalg.cholesky_ex(gram.to(wide) + torch.diag_embed(precision.to(wide) + rounding))
    covariance = torch.cholesky_inverse(factor)
    mean, variance = (covariance @ (matched.to(wide) + shift)[..., None])[..., 0], covariance.diagonal(dim1=2, dim2=3)
    return (1 / variance - precision).to(gram.dtype).clamp(min=1e-9), (mean / variance - shift).to(gram.dtype)


def _matching(llr: Tensor) -> tuple[Tensor, Tensor]:
    """Return the precision and the shift of the Gaussian with a bit's mean and variance."""
    mean = soft_bits(llr)
    precision = 1 / (1 - mean * mean).clamp(min=_LEAST_VARIANCE)
    return precision, mean * precision


def _network(inputs: int, width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, width),
        nn.LeakyReLU(0.1),
        nn.Linear(width, width // 2),
        nn.LeakyReLU(0.1),
        nn.Linear(width // 2, outputs),
    )
