"""Telling a network that was never trained, by whether its weights are still those that it was built with."""

from collections.abc import Iterator

from torch import nn

from thiruwb_torch._support.description.parts import Part

_WATCHED_VALUES = 4


class RemembersItsStart(Part, nn.Module):
    """A module that notes the first few values of each parameter that it is given."""

    _derived: tuple[str, ...] = ("_first_values",)

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)  # type: ignore[arg-type]
        if noted := {key: _first_values(parameter) for key, parameter in _parameters_in(value, name)}:
            vars(self)["_first_values"] = vars(self).get("_first_values", {}) | noted


def was_never_trained(module: nn.Module) -> bool:
    """Return whether most of a module's trainable values are as they were when it was built."""
    unchanged = {
        parameter
        for part in module.modules()
        for name, parameter in part.named_parameters()
        if parameter.requires_grad and vars(part).get("_first_values", {}).get(name) == _first_values(parameter)
    }
    trainable = sum(parameter.numel() for parameter in module.parameters() if parameter.requires_grad)
    return 2 * sum(parameter.numel() for parameter in unchanged) > trainable


def _parameters_in(value: object, name: str) -> Iterator[tuple[str, nn.Parameter]]:
    """A part that remembers its own start may have been trained before it was put into this one."""
    if isinstance(value, nn.Parameter):
        yield name, value
    elif isinstance(value, nn.Module) and not isinstance(value, RemembersItsStart):
        for key, inner in (*value.named_parameters(recurse=False), *value.named_children()):
            yield from _parameters_in(inner, f"{name}.{key}")


def _first_values(parameter: nn.Parameter) -> list[complex]:
    if nn.parameter.is_lazy(parameter) or parameter.is_meta:
        return []
    return parameter.detach().flatten()[:_WATCHED_VALUES].tolist()
