"""The exact answers of a small linear model, from a list of all its words."""

import itertools

import torch

import thiruwb_torch as uwb
from tests.helpers import seeded


def gaussian_model(samples, users, variance, batch=40, symbols=2, seed=0, dtype=torch.float64):
    """Return an observation through a Gaussian matrix, its bits, and its samples and matrix."""
    generator = seeded(seed)
    matrix = torch.randn(batch, samples, users, generator=generator, dtype=dtype) / samples**0.5
    bits = (torch.randint(2, (batch, users, symbols), generator=generator) * 2 - 1).to(dtype)
    noise = torch.randn(batch, samples, symbols, generator=generator, dtype=dtype)
    received = matrix @ bits + variance**0.5 * noise
    return uwb.Observation.from_matrix(received, matrix, variance), bits, (received, matrix, variance)


def log_probabilities(received, matrix, variance, prior=None):
    """Return all words [words, users], and their log-probabilities [batch, words, symbols]."""
    words = torch.tensor(list(itertools.product([1, -1], repeat=matrix.shape[2]))).to(matrix)
    signals = words @ matrix.mT
    distance = (received[:, None] - signals[..., None]).square().sum(2)
    return words, -distance / (2 * variance) + (0 if prior is None else words @ prior / 2)


def exact_llr(*model, prior=None):
    words, log_weight = log_probabilities(*model, prior)
    by_user = [log_weight[:, bit > 0].logsumexp(1) - log_weight[:, bit < 0].logsumexp(1) for bit in words.T]
    return torch.stack(by_user, 1)


def likeliest_word(*model):
    words, log_weight = log_probabilities(*model)
    return words[log_weight.argmax(1)].mT


def errors(llr, bits):
    return int((llr * bits < 0).sum())


def is_not_clearly_worse(llr, rival_llr, bits):
    """Compare errors in pairs of symbols, with a margin of 3.5 standard errors."""
    difference = (llr * bits < 0).sum(1).float() - (rival_llr * bits < 0).sum(1)
    return bool(difference.sum() <= 3.5 * difference.square().sum().sqrt())
