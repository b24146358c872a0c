"""AMP, steered for each symbol by a small recurrent network."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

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

_FEATURES = 8
# The interference, over a bit's own energy, at which the network has half its effect.
_HALF_CROWDED = 0.25


class _Controls(NamedTuple):
    """What the network sets for each symbol, each as [batch, 1, symbols]."""

    onsager: Tensor  # the weight of Onsager's correction
    spread: Tensor  # a factor on the variance
    scale: Tensor  # a factor on the reported LLRs
    damping: Tensor | float  # the share of the loop's last LLRs that is kept
    smoothing: Tensor | float  # the share of the last reported LLRs that is kept


class _Progress(NamedTuple):
    """How far AMP has come with each bit, in units of that bit's energy."""

    mean: Tensor  # the soft bit
    last_mean: Tensor
    bit_variance: Tensor  # 1 − mean²
    interference: Tensor  # the variance of what is left of the other bits
    variance: Tensor  # that, plus the noise
    residual: Tensor
    correction: Tensor  # Onsager's


class LearnedAmp(IterativeDetector):
    """`Amp`, steered for each symbol and iteration by a recurrent network.

    The network sees eight means over a symbol's users, such as that of the squared
    residual. From those it can tell whether the symbol is converging, swinging or
    stuck. It sets the weight of Onsager's correction, a factor on the variance, the
    damping, and how the reported LLRs are scaled and smoothed.

    The network runs once for all users, so it costs little. It is the same in every
    iteration, so it runs at any depth. It has no effect on a lone user, and untrained
    the detector is `Amp`.

    `load_detector("learned_amp", detector=LearnedAmp(iterations))` has the shipped
    weights. The detector maps an `Observation`, and optional priors [batch, users,
    symbols], to a `Detection`.

    Args:
        iterations: How many iterations to run.
        width: The length of the network's state.
        tolerance: A packet keeps its LLRs once no soft bit moves by more than this.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> detector = uwb.load_detector("learned_amp", detector=LearnedAmp(6))
        >>> torch.equal(detector(packets.observe(snr_db=20)).llr.sign(), packets.bits)
        True
    """

    adjustable = ("iterations", "tolerance")

    def __init__(
        self, iterations: int = 12, *, width: int = 24, tolerance: float | None = None
    ) -> None:
        super().__init__(iterations, tolerance=tolerance)
        self.width = require_integer("width", width, maximum=1024)
        self.memory = nn.GRUCell(_FEATURES, self.width)
        self.controls = nn.Linear(self.width, len(_Controls._fields))
        for parameter in self.controls.parameters():
            nn.init.zeros_(parameter)

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield the iterations."""
        graph = observation.bit_graph()
        is_sent = (graph.energy > 0).to(graph.energy.dtype)
        per_energy = 1 / (graph.energy + (1 - is_sent))
        per_square = per_energy * per_energy
        noise = observation.chip_noise_variance[:, None, None] * per_energy
        # Each user's weight in a mean over the users of its symbol.
        share = is_sent / is_sent.sum(1, keepdim=True).clamp(min=1)
        crowding = graph.multiply_squared(is_sent, diagonal=False) * per_square
        effect = _dot(share, crowding / (crowding + _HALF_CROWDED))

        mean = torch.zeros_like(noise) if loop.prior is None else soft_bits(loop.prior)
        last_mean = mean
        echo = llr = reported = torch.zeros_like(noise)
        state = noise.new_zeros(effect.numel(), self.width)
        for number in range(self.iterations):
            bit_variance = 1 - mean * mean
            uncancelled = graph.multiply_squared(bit_variance, diagonal=False)
            interference = uncancelled * per_square
            progress = _Progress(
                mean=mean,
                last_mean=last_mean,
                bit_variance=bit_variance,
                interference=interference,
                variance=noise + interference,
                residual=(graph.matched - graph.multiply(mean)) * per_energy,
                correction=interference * echo,
            )
            state = self.memory(_features(progress, share), state)
            controls = self._controls(state, effect, is_first=number == 0)
            show("onsager", controls.onsager)

            residual = progress.residual + controls.onsager * progress.correction
            variance = controls.spread * progress.variance
            llr = torch.lerp(2 * (mean + residual) / variance, llr, controls.damping)
            reported = torch.lerp(controls.scale * llr, reported, controls.smoothing)
            iteration = loop.decide(is_sent * reported)
            yield iteration

            # What the decoder and the priors add goes back with the loop's own LLRs,
            # and not with the reported ones.
            from_outside = iteration.llr - iteration.extrinsic
            last_mean = mean
            mean = soft_bits(llr + from_outside)
            echo = residual / variance

    def _controls(self, state: Tensor, effect: Tensor, is_first: bool) -> _Controls:
        """Return the controls that the network's state gives. Zeros give `Amp`'s."""
        by_symbol = self.controls(state).T.unflatten(1, effect.shape)
        outputs = torch.tanh(by_symbol * effect)[:, :, None]
        return _Controls(
            onsager=1 + outputs[0],
            spread=3 ** outputs[1],
            scale=4 ** outputs[2],
            damping=0.0 if is_first else 0.2 + 0.7 * outputs[3],
            smoothing=0.0 if is_first else 0.95 * outputs[4],
        )

    def needs(self, scenario: Setup) -> Needs:
        return replace(super().needs(scenario), view="graph")

    def multiplications(self, observation: Observation) -> PerBit:
        graph = observation.bit_graph()
        users = graph.matched.shape[1]
        network = sum(one.numel() for one in self.parameters() if one.ndim == 2)
        return torch.full_like(graph.matched, 2 * graph.width + 26 + network // users)


def _features(progress: _Progress, share: Tensor) -> Tensor:
    """Return the network's inputs, [batch * symbols, 8]: means over a symbol's users.

    The factors bring each to a size of about 1.
    """
    residual = progress.residual
    corrected = residual + progress.correction
    precision = share / progress.variance
    weighted_mean = share * progress.mean
    direction = weighted_mean * progress.variance.rsqrt()
    features = [
        # How far the residual points along the soft bits.
        8 * _dot(direction, residual),
        8 * _dot(direction, corrected),
        # How far its power is from what the variance predicts.
        3 * (_dot(precision * residual, residual) - 1),
        3 * (_dot(precision * corrected, corrected) - 1),
        # How unsure the bits are, and what share of the variance that causes.
        16 * _dot(share, progress.bit_variance),
        8 * _dot(precision, progress.interference),
        # Whether the soft bits are growing or shrinking.
        32 * _dot(weighted_mean, progress.mean - progress.last_mean),
        # The mean signal-to-interference-and-noise ratio.
        (precision.sum(1) / 10 + 0.01).log(),
    ]
    return torch.stack(features, 2).asinh().flatten(0, 1)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    """Return the sum of the products over the users, [batch, symbols]."""
    return (left * right).sum(1)
