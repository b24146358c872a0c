"""AMP, steered for each symbol by a small recurrent network."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn

from thiruwb_torch._kernels.soft_bits import soft_bits
from thiruwb_torch._support.checks import require_integer
from thiruwb_torch.detectors.iterative import Iteration, IterativeDetector, Loop
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.detectors.showing import show
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit

_FEATURES, _CONTROLS = 8, 5
# The interference, over a bit's own energy, at which the network has half its say.
_HALF_CROWDED = 0.25


class LearnedAmp(IterativeDetector):
    """`Amp`, with its constants set anew for each symbol and iteration by a recurrent network. Untrained, it is `Amp`.

    The network sees eight means over a symbol's users, such as that of the squared residual, from which it can tell
    whether the symbol is converging, swinging or stuck. It sets the weight of Onsager's correction, a factor on the
    variance and the damping, and how the reported LLRs are scaled and smoothed. It runs once for all users, so it costs
    little, and it is the same in every iteration, so it runs at any depth. It has no say over a lone user.

    `load_detector("learned_amp", detector=LearnedAmp(iterations))` has the shipped weights. It maps an `Observation`,
    and optional priors [batch, users, symbols], to a `Detection`.

    Args:
        iterations: How many iterations to run.
        width: The length of the network's state.
        tolerance: A packet keeps its LLRs once no soft bit moves by more than this.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> detector = uwb.load_detector("learned_amp", detector=LearnedAmp(iterations=6))
        >>> bool((detector(packets.observe(snr_db=20)).llr * packets.bits > 0).all())
        True
    """

    adjustable = ("iterations", "tolerance")

    def __init__(self, iterations: int = 12, *, width: int = 24, tolerance: float | None = None) -> None:
        super().__init__(iterations, tolerance=tolerance)
        self.width = require_integer("width", width, maximum=1024)
        self.memory, self.controls = nn.GRUCell(_FEATURES, self.width), nn.Linear(self.width, _CONTROLS)
        for parameter in self.controls.parameters():
            nn.init.zeros_(parameter)

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield the iterations."""
        graph = observation.bit_graph()
        is_sent = (graph.energy > 0).to(graph.energy.dtype)
        per_energy, share = 1 / (graph.energy + (1 - is_sent)), is_sent / is_sent.sum(1, keepdim=True).clamp(min=1)
        noise, per_square = observation.chip_noise_variance[:, None, None] * per_energy, per_energy * per_energy
        crowding = graph.multiply_squared(is_sent, diagonal=False) * per_square
        say = _dot(share, crowding / (crowding + _HALF_CROWDED))
        mean = before = torch.zeros_like(noise) if loop.prior is None else soft_bits(loop.prior)
        echo = llr = reported = torch.zeros_like(noise)
        state = noise.new_zeros(say.numel(), self.width)
        for number in range(self.iterations):
            unsure = 1 - mean * mean
            doubt = graph.multiply_squared(unsure, diagonal=False) * per_square
            residual, correction = (graph.matched - graph.multiply(mean)) * per_energy, doubt * echo
            variance = noise + doubt
            weight, corrected, shared_mean = share / variance, residual + correction, share * mean
            along, sharpness = shared_mean * variance.rsqrt(), weight.sum(1)
            features = [
                *(8 * _dot(along, values) for values in (residual, corrected)),
                *(3 * (_dot(weight * values, values) - 1) for values in (residual, corrected)),
                *(16 * _dot(share, unsure), 8 * _dot(weight, doubt), 32 * _dot(shared_mean, mean - before)),
                (sharpness / 10 + 0.01).log(),
            ]
            state = self.memory(torch.stack(features, 2).asinh().flatten(0, 1), state)
            controls = torch.tanh(self.controls(state).T.unflatten(1, say.shape) * say)[:, :, None]
            onsager, spread, scale = 1 + controls[0], 3 ** controls[1], 4 ** controls[2]
            damping, hold = (0.2 + 0.7 * controls[3], 0.95 * controls[4]) if number else (0.0, 0.0)
            show("onsager", onsager)
            residual, variance = residual + onsager * correction, spread * variance
            llr = torch.lerp(2 * (mean + residual) / variance, llr, damping)
            reported = torch.lerp(scale * llr, reported, hold)
            iteration = loop.decide(is_sent * reported)
            yield iteration
            # What the decoder and the priors add goes back with the loop's own LLRs, not with the reported ones.
            before, mean, echo = mean, soft_bits(llr + (iteration.llr - iteration.extrinsic)), residual / variance

    def needs(self, scenario: Setup) -> Needs:
        return replace(super().needs(scenario), view="graph")

    def multiplications(self, observation: Observation) -> PerBit:
        graph, network = observation.bit_graph(), sum(one.numel() for one in self.parameters() if one.ndim == 2)
        return torch.full_like(graph.matched, 2 * graph.width + 26 + network // graph.matched.shape[1])


def _dot(left: Tensor, right: Tensor) -> Tensor:
    """Return the sum over the users, [batch, symbols]."""
    return (left * right).sum(1)
