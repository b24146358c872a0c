"""A copy's functions use the copy, by whatever route they reached the original."""

import functools
import sys
import threading
import types
import weakref

import pytest
import torch
from torch import nn

import thiruwb_torch as uwb
from thiruwb_torch.detectors.copying import copied


class Mode(nn.Module):
    """It returns the mode of the module that runs."""

    def forward(self):
        return self.training


class Caller:
    def __init__(self, module):
        self.module = module

    def __call__(self):
        return self.module.training


def recursive(module):
    def mode(depth=2):
        return mode(depth - 1) if depth else module.training

    return mode


def by_globals(module):
    namespace = {"module": module}
    exec("inner = lambda: module.training\nouter = lambda: inner()", namespace)
    return namespace["outer"]


def in_a_list(module):
    steps = [{"first": (module.forward,)}]
    return lambda: steps[0]["first"][0]()


def patched_twice(module):
    first = types.MethodType(lambda self: module.training, module)
    return types.MethodType(lambda self: first(), module)


ROUTES = {
    "a function that calls itself": recursive,
    "global variables": by_globals,
    "containers": in_a_list,
    "two new methods": patched_twice,
    "a default": lambda module: lambda plain=module.forward: plain(),
    "a keyword's default": lambda module: lambda *, given=module: given.training,
    "a partial of a closure": lambda module: functools.partial(recursive(module), 1),
    "a user's object": lambda module: lambda caller=Caller(module): caller(),  # noqa: B008
    "a decorator": lambda module: torch.no_grad()(module.forward),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_function_follows_the_copy_and_the_original_keeps_its_own(route):
    original = Mode()
    original.forward = ROUTES[route](original)
    duplicate = copied(original).eval()
    second = copied(duplicate).train()
    assert (original(), duplicate(), second()) == (True, False, True)


def test_what_a_hook_reads_from_elsewhere_stays_shared():
    original, seen, lock = Mode(), [], threading.Lock()
    calls = 0

    def hook(*_):
        nonlocal calls
        with lock:
            calls += 1
            seen.append(original.training)

    original.register_forward_hook(hook)
    copied(original).eval()()
    assert (calls, seen) == (1, [False])


def test_kept_results_are_copied_without_their_gradients():
    original = nn.Linear(1, 1)
    result = original(torch.ones(1, 1, 1, 1))
    original.kept = [uwb.Detection(result), torch.distributions.Normal(result, 1)]
    detection, normal = copied(original).kept
    assert detection.llr_by_iteration == normal.loc == result
    assert (normal.loc.requires_grad, result.requires_grad) == (False, True)


@pytest.mark.parametrize("value", [threading.Lock(), (step for step in range(2))])
def test_an_attribute_that_cannot_be_copied_is_named(value):
    original = nn.Sequential(Mode())
    original[0].kept = [value]
    with pytest.raises(uwb.InputError, match=r"Sequential\.0\.kept cannot be copied"):
        copied(original)


def in_another_file(module, monkeypatch):
    shared = types.ModuleType("shared_by_a_user")
    shared.model = module
    monkeypatch.setitem(sys.modules, shared.__name__, shared)
    return lambda: shared.model.training


@pytest.mark.parametrize(
    "route",
    [lambda module, _: weakref.ref(module), lambda module, _: functools.cache(module.forward), in_another_file],
)
def test_a_route_that_cannot_be_followed_is_named(route, monkeypatch):
    original = Mode()
    original.back = route(original, monkeypatch)
    with pytest.raises(uwb.InputError, match=r"Mode\.back refers to the detector"):
        copied(original)
