"""QPSK over a square Rayleigh channel, as twice as many real users."""

import torch

import thiruwb_torch as uwb


def qpsk_packets(antennas, ebn0_db, batch, generator, symbols=1):
    """Return the arguments of `Observation.from_matrix`, and the bits."""
    gains = torch.randn(batch, antennas, antennas, generator=generator, dtype=torch.complex64) / antennas**0.5
    matrix = torch.cat([gains, 1j * gains], 2)
    bits = torch.randint(2, (batch, 2 * antennas, symbols), generator=generator) * 2.0 - 1
    n0 = 10 ** (-ebn0_db / 10)
    noise = n0**0.5 * torch.randn(batch, antennas, symbols, generator=generator, dtype=torch.complex64)
    return (matrix @ bits.to(matrix.dtype) + noise, matrix, n0 / 2), bits


def qpsk_pair(*arguments, **options):
    """Return an observation and its bits."""
    model, bits = qpsk_packets(*arguments, **options)
    return uwb.Observation.from_matrix(*model), bits


class MatchedFilter(uwb.Detector):
    def forward(self, observation):
        return uwb.Detection(observation.bit_graph().matched[None])


class GraphNetwork(uwb.IterativeDetector):
    """A user's network: parallel cancellation, with each bit's LLR corrected by a small MLP."""

    def __init__(self, iterations=3):
        super().__init__(iterations)
        self.network = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))

    def iterate(self, observation, loop):
        graph = observation.bit_graph()
        noise = observation.chip_noise_variance[:, None, None]
        mean = torch.zeros_like(graph.matched)
        for _ in loop.steps:
            residual = graph.matched - graph.multiply(mean) + graph.energy * mean
            variance = noise + graph.multiply_squared(1 - mean**2, diagonal=False) / graph.energy
            trust = torch.sigmoid(self.network(torch.stack([residual.abs(), variance, mean.abs()], 3)))[..., 0]
            iteration = loop.decide(4 * trust * residual / variance)
            yield iteration
            mean = uwb.soft_bits(iteration.llr)
