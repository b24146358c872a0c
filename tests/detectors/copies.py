"""A user's copy of each built-in detector. A test checks that this file uses public names alone."""

import itertools
from dataclasses import replace

import torch

import thiruwb_torch as uwb


def per_bit_total(counts):
    return counts.sum(1).transpose(0, 1)


def cost_of_enumerating(collisions):
    count = collisions.count()
    return per_bit_total(torch.where(count == 0, 2, 2**count * (count + 5) + 1))


class Rake(uwb.Detector):
    def forward(self, seen):
        return uwb.Detection(per_bit_total(2 * seen.amplitude * seen.samples / seen.noise_variance)[None])

    def needs(self, scenario):
        return uwb.Needs(own_fingers_only=True, takes_alphabets=True, static_shapes=True)

    def multiplications(self, seen):
        return torch.tensor(2 * seen.shape[1])


class Sic(uwb.PulseDetector):
    separable = True

    def forward(self, seen, prior):
        soft_bits = torch.tanh(prior / 2)
        residual = seen.samples - seen.collisions.interference(soft_bits)
        return 2 * seen.amplitude * residual / (seen.noise_variance + seen.collisions.power(1 - soft_bits**2))

    def multiplications(self, seen):
        return per_bit_total(3 * seen.collisions.count() + 2)


class Exact(uwb.PulseDetector):
    def forward(self, seen, prior):
        return seen.collisions.marginalise(seen.samples, seen.amplitude, seen.noise_variance, prior)

    def multiplications(self, seen):
        return cost_of_enumerating(seen.collisions)


def split_by_threshold(collisions, threshold_db):
    edges = collisions.edges()
    fingers, taps = edges.terms()
    terms = (fingers.conj() * taps).real * edges.of_other(collisions.pulses.spreading)[:, None]
    is_strong = taps.abs() >= fingers.abs() * 10 ** (-threshold_db / 10)
    return edges.with_gain((terms * is_strong).sum(1)), edges.total((terms * ~is_strong).square().sum(1))


class Threshold(uwb.PulseDetector):
    separable = True

    def forward(self, seen, prior):
        strong, weak_power = seen.collisions.once(split_by_threshold, 3)
        return strong.marginalise(seen.samples, seen.amplitude, seen.noise_variance + weak_power, prior)

    def multiplications(self, seen):
        return cost_of_enumerating(seen.collisions.once(split_by_threshold, 3)[0])


class Hybrid(uwb.PulseDetector):
    def forward(self, seen, prior):
        (strong, weak), soft_bits = seen.collisions.strongest(1), torch.tanh(prior / 2)
        variance = seen.noise_variance + weak.true_power(1 - soft_bits**2)
        return strong.marginalise(seen.samples - weak.interference(soft_bits), seen.amplitude, variance, prior)

    def multiplications(self, seen):
        strong, weak = seen.collisions.strongest(1)
        return cost_of_enumerating(strong) + 3 * per_bit_total(weak.count())


class ChipSic(uwb.PulseDetector):
    takes_alphabets = True

    def front_end(self, seen):
        return seen.chips()

    def forward(self, chips, prior):
        mean, variance, total_mean, total_variance = chips.expected(prior)
        residual = chips.at(chips.samples - total_mean) + mean
        return chips.llr(residual, chips.at(chips.noise_variance + total_variance) - variance)

    def multiplications(self, seen):
        return 4 * per_bit_total(seen.chips().amplitude != 0)


class Turbo(uwb.IterativeDetector):
    learnable = ("damping", "scale", "weight", "noise", "interference")

    def __init__(self, layer, iterations, **options):
        super().__init__(iterations, **options)
        self.layer = layer

    def iterate(self, observation, loop):
        seen, pulse_llr = self.layer.front_end(observation), None
        feedback = seen.samples.new_zeros(seen.shape) + (0 if loop.prior is None else uwb.per_bit(loop.prior))
        for step in loop.steps:
            pulse_llr = step.blend(self.layer(step.believed(seen), feedback), pulse_llr)
            iteration = loop.decide(pulse_llr)
            yield iteration
            feedback = self.symbol_detector.feedback(iteration.llr, pulse_llr, step.weight)

    def needs(self, scenario):
        return self.layer.needs(scenario)

    def pulse_llr(self, observation, prior):
        return self.layer(observation, prior)

    def multiplications(self, seen):
        return self.layer.multiplications(seen)


class Joint(uwb.Detector):
    def needs(self, scenario):
        return replace(super().needs(scenario), view="joint")

    def multiplications(self, seen):
        return torch.tensor(round(seen.joint_model().multiplications) + 6)


class Linear(Joint):
    def __init__(self, is_mmse):
        super().__init__()
        self.is_mmse = is_mmse

    def forward(self, seen):
        model, variance = seen.joint_model(), seen.chip_noise_variance[:, None, None]
        estimate, spread = model.solve(variance if self.is_mmse else 1e-10 * model.energy)
        return uwb.Detection((2 * estimate / (variance * spread))[None].float())


class Beliefs(Joint, uwb.IterativeDetector):
    def __init__(self, is_ep, damping):
        super().__init__(3, damping=damping)
        self.is_ep = is_ep

    def iterate(self, seen, loop):
        model, variance = seen.joint_model(), seen.chip_noise_variance.double()[:, None, None]
        precision, shift = torch.ones_like(variance), torch.zeros_like(variance)
        for step in [*loop.steps[1:], uwb.Step()]:
            mean, spread = model.solve(variance * precision, variance * shift)
            cavity = 1 / (variance * spread) - precision, mean / (variance * spread) - shift
            iteration = loop.decide(2 * cavity[1].float())
            yield iteration
            soft_bits = torch.tanh(iteration.llr.double() / 2)
            sharpness = 1 / (1 - soft_bits**2).clamp(min=1e-3)
            new = sharpness - self.is_ep * cavity[0], soft_bits * sharpness - self.is_ep * cavity[1]
            precision, shift = (
                step.damp(one.where(new[0] > 0, old), old) for one, old in zip(new, (precision, shift), strict=True)
            )


class Optimal(Joint):
    def forward(self, seen):
        (gram, matched), (users, _, batch, symbols) = seen.joint_model().dense(), seen.shape
        signs = torch.tensor(list(itertools.product((1, -1), repeat=gram.shape[1])), dtype=gram.dtype)
        weight = (matched @ signs.T - ((signs @ gram) * signs).sum(2) / 2).view(batch, -1, len(signs), 1)
        weight = weight / seen.chip_noise_variance[:, None, None, None]
        plus, minus = (weight.masked_fill(signs == other, -torch.inf).logsumexp(2) for other in (-1, 1))
        return uwb.Detection((plus - minus).view(1, batch, symbols, users).mT.float())

    def multiplications(self, seen):
        bits = seen.joint_model().coupled_bits
        return torch.tensor(2.0**bits * (bits + 2))


class Subtraction(uwb.IterativeDetector):
    takes_alphabets = True

    def iterate(self, observation, loop):
        seen, done, message, values = observation, torch.tensor(False), 0, 0
        for _ in loop.steps:
            llr = per_bit_total(2 * seen.amplitude * seen.samples / seen.noise_variance)
            new_message, new_values, passes = loop.code.checked(llr)
            message, values = torch.where(done, message, new_message), torch.where(done, values, new_values)
            done = done | passes[..., None]
            certain = -100.0 * (values[:, :, None] != torch.arange(4)[:, None]).flatten(2)
            yield uwb.Iteration(llr, torch.where(done, certain, llr), message)
            seen = observation.without(certain * done)


class OnOff(uwb.Modulation):
    """On-off keying: a bit of −1 sends the pulses, at twice the power, and one of +1 sends nothing."""

    order = 2

    def check(self, system, has_fec): ...

    def bits(self, symbols):
        return symbols

    def code(self, symbols, outer):
        return uwb.Ppm(2).code(symbols, outer)

    def runs(self, system, taps):
        return system.frames_per_symbol, (0,)

    def alphabet(self, system, taps, pulses, delays):
        frames = torch.arange(system.frames_per_symbol)[:, None, None] * system.chips_per_frame
        weights = torch.tensor([[0.0], [2**0.5]]).expand(2, system.frames_per_symbol)
        return uwb.Alphabet(
            pulses.offset + frames, pulses.spreading, pulses.period, pulses.reach, weights=weights, pattern=(0,)
        )
