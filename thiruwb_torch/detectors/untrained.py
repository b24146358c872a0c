"""Recognising a network that was never trained, by its unchanged first weights."""

from collections.abc import Iterable, Iterator

from torch import nn

from thiruwb_torch._support.description.parts import Part

_WATCHED_VALUES = 4


class RemembersItsStart(Part, nn.Module):
    """A module that notes the first few values of each parameter that it is given."""

    _derived: tuple[str, ...] = ("_first_values",)

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)  # type: ignore[arg-type]
        parameters = _parameters_in(value, name)
        noted = {key: _first_values(parameter) for key, parameter in parameters}
        if noted:
            vars(self)["_first_values"] = _noted_in(self) | noted


def was_never_trained(module: nn.Module) -> bool:
    """Return whether most of a module's trainable values are still as it was built."""
    unchanged = set()
    for part in module.modules():
        noted = _noted_in(part)
        for name, parameter in part.named_parameters():
            if parameter.requires_grad and noted.get(name) == _first_values(parameter):
                unchanged.add(parameter)
    trainable = [one for one in module.parameters() if one.requires_grad]
    return 2 * _size(unchanged) > _size(trainable)


def _noted_in(module: nn.Module) -> dict[str, list[complex]]:
    return vars(module).get("_first_values", {})


def _size(parameters: Iterable[nn.Parameter]) -> int:
    return sum(parameter.numel() for parameter in parameters)


def _parameters_in(value: object, name: str) -> Iterator[tuple[str, nn.Parameter]]:
    """Yield the parameters in an attribute's value, with their names.

    A part that remembers its own start is left out. It may have been trained before it
    was put into this one.
    """
    if isinstance(value, nn.Parameter):
        yield name, value
    elif isinstance(value, nn.Module) and not isinstance(value, RemembersItsStart):
        own_parameters = value.named_parameters(recurse=False)
        for key, inner in (*own_parameters, *value.named_children()):
            yield from _parameters_in(inner, f"{name}.{key}")


def _first_values(parameter: nn.Parameter) -> list[complex]:
    if nn.parameter.is_lazy(parameter) or parameter.is_meta:
        return []
    return parameter.detach().flatten()[:_WATCHED_VALUES].tolist()
