"""A small training run, and the parts that several test files train with."""

import functools

import torch
from torch.optim.lr_scheduler import LambdaLR

import thiruwb_torch as uwb
from tests.helpers import small_scenario, turbo
from thiruwb_torch.training import Mix, Recipe, cosine_decay, train

SCENARIO = small_scenario(users=6, score="all")
RECIPE = Recipe(batch_bits=900, validation_batches=2, validate_every=4, views=False)
ADAM = functools.partial(torch.optim.Adam, lr=0.05)


def fit(folder, steps=6, detector=None, scenario=SCENARIO, **options):
    options = {"recipe": RECIPE, "optimizer": ADAM, "trainer": {"max_steps": steps}, **options}
    return train(scenario, turbo("sic", 3, learn=True) if detector is None else detector, [8, 12], folder, **options)


def parameters(path):
    return dict(uwb.load_detector(path).named_parameters())


def cosine(steps):
    return functools.partial(cosine_decay, steps=steps)


NETWORK = """
import torch
import thiruwb_torch as uwb

class Network(uwb.Detector):
    def __init__(self, width=4):
        super().__init__()
        self.width = width
        self.layers = torch.nn.Sequential(torch.nn.Linear(1, width), torch.nn.Tanh(), torch.nn.Linear(width, 1))

    def forward(self, observation):
        matched = (observation.amplitude * observation.samples)[..., None]
        return uwb.Detection(self.layers(matched)[..., 0].sum(1).transpose(0, 1)[None])
"""


def network(width=4):
    namespace = {"__name__": "mine"}
    exec(NETWORK, namespace)
    torch.manual_seed(0)
    return namespace["Network"](width)


UPHILL = functools.partial(LambdaLR, lr_lambda=lambda _: -3)
MIX = Mix(SCENARIO, {"system.users": "2:6", "system.interferer_db": "0.0:6"})
