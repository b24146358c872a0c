"""Random draws from explicit generators, made on the generator's device."""

import contextlib
import random
import zlib
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor


def stream(seed: int, purpose: str, *index: int, device: torch.device | str = "cpu") -> torch.Generator:
    """An independent generator for each seed, purpose and index."""
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), *index))
    return torch.Generator(device).manual_seed(int(sequence.generate_state(1, np.uint64)[0]))


@contextlib.contextmanager
def seeded_globally(seed: int, purpose: str, *index: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed the global generators for a while, for users' code that takes none: initial weights, or dropout."""
    number = stream(seed, purpose, *index).initial_seed()
    python_state, numpy_state = random.getstate(), np.random.get_state()
    on_gpu = [device] if device is not None and device.type == "cuda" else []
    with torch.random.fork_rng(on_gpu, device_type="cuda"):
        torch.default_generator.manual_seed(number)
        if on_gpu:
            torch.cuda.manual_seed(number)
        random.seed(number)
        np.random.seed(number % 2**32)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)


def uniform(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=generator, device=generator.device, dtype=torch.float32)


def normal(generator: torch.Generator, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """Unit variance in each real dimension, for complex types too."""
    if dtype.is_complex:
        return torch.view_as_complex(normal(generator, *shape, 2, dtype=dtype.to_real()))
    return torch.randn(shape, generator=generator, device=generator.device, dtype=dtype)


def exponential(generator: torch.Generator, *shape: int) -> Tensor:
    return -torch.log1p(-uniform(generator, *shape))


def poisson(generator: torch.Generator, mean: Tensor) -> Tensor:
    return _where_supported(torch.poisson, mean, generator)


def gamma(generator: torch.Generator, shape: Tensor) -> Tensor:
    # torch.distributions.Gamma calls the same function, but takes no generator.
    return _where_supported(torch._standard_gamma, shape, generator)


def _where_supported(draw: Callable[..., Tensor], parameter: Tensor, generator: torch.Generator) -> Tensor:
    """MPS lacks these laws, so there they are drawn on the CPU, with a seed from the device's own generator."""
    if generator.device.type != "mps":
        return draw(parameter, generator)
    high, low = integers(generator, 2**31, 2).tolist()
    return draw(parameter.cpu(), torch.Generator().manual_seed(high << 31 | low)).to(parameter.device)


def integers(generator: torch.Generator, count: int, *shape: int) -> Tensor:
    """Uniform on 0 … count − 1."""
    # Scaling 31 random bits takes half the time of torch.randint, and is as even: to count / 2³¹.
    bits = torch.empty(shape, device=generator.device, dtype=torch.int32).random_(generator=generator)
    return bits.long().mul_(count).bitwise_right_shift_(31).int()


def distinct(generator: torch.Generator, count: int, batch: int, size: int) -> Tensor:
    """[batch, size], where each row holds different numbers from 0 … count − 1 in a random order."""
    if count <= 128 * size:
        return uniform(generator, batch, count).topk(size).indices
    # Floyd's algorithm, whose cost does not grow with the count.
    chosen = integers(generator, count - size + 1, batch, 1)
    for last in range(count - size + 1, count):
        drawn = integers(generator, last + 1, batch, 1)
        chosen = torch.cat([chosen, drawn.masked_fill((chosen == drawn).any(1, keepdim=True), last)], 1)
    return chosen.long().gather(1, uniform(generator, batch, size).argsort())


def signs(generator: torch.Generator, *shape: int) -> Tensor:
    return (2 * integers(generator, 2, *shape) - 1).float()
