"""The one rule for when a shortcut may stand in for calling a module."""

from torch import nn

from thiruwb_torch._support.settings import overrides


def may_stand_in(module: nn.Module, shortcut: str) -> bool:
    """Return whether a shortcut, such as `without_prior`, may replace the plain call.

    It may if it was written for the `forward` that would run, and no hook would fire.
    """
    return was_written_for_forward(module, shortcut) and not is_hooked(module)


def has_shortcut(module: nn.Module, base: type, shortcut: str) -> bool:
    """Return whether a module has a method of its own for this, which may be used."""
    return overrides(module, base, shortcut) and may_stand_in(module, shortcut)


def was_written_for_forward(owner: nn.Module | type, name: str) -> bool:
    """Return whether an attribute is defined beside the `forward` in use, or later.

    That is not so if a subclass, a mixin or the instance has replaced `forward` since.
    """
    newest_call = min(_distance(owner, "forward"), _distance(owner, "__call__"))
    return _distance(owner, name) <= newest_call


def is_hooked(module: nn.Module) -> bool:
    """Return whether calling a module may fire a forward hook, in it or in a part."""
    registry = nn.modules.module
    if registry._global_forward_hooks or registry._global_forward_pre_hooks:
        return True
    return any(has_own_hooks(part) for part in module.modules())


def has_own_hooks(module: nn.Module) -> bool:
    """Return whether a forward hook is registered on this very module."""
    return len(module._forward_hooks) + len(module._forward_pre_hooks) > 0


def _distance(owner: nn.Module | type, name: str) -> int:
    """Return how many namespaces Python passes over before it finds an attribute."""
    if isinstance(owner, type):
        kind = owner
    elif name in owner.__dict__:
        return -1
    else:
        kind = type(owner)
    for place, base in enumerate(kind.__mro__):
        if name in base.__dict__:
            return place
    return len(kind.__mro__)
