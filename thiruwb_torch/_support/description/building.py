"""The one builder: a part from its settings, for a config section or for another value of one of its arguments."""

import contextlib
import copy
import inspect
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from torch import nn

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, is_number, unknown_key
from thiruwb_torch._support.description.compare import compare_descriptions
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch._support.description.parts import Call, Part, derived_names, is_plain

_T = TypeVar("_T")
_MISSING: Any = type("Missing", (), {})()


def build(section: str, factory: Callable[..., _T], settings: Mapping[str, Any], **given: Any) -> _T:
    """Call `factory` with a section's settings, and name the section in whatever goes wrong."""
    parameters = inspect.signature(factory).parameters
    named = [name for name, p in parameters.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    for key in require_section(section, settings):
        if key not in named and not takes_any:
            raise unknown_key(f"{section}.{key}", key, named)
    try:
        return factory(**settings, **given)
    except (TypeError, ValueError) as error:
        starts_with_key = re.split(r"[ =]", str(error))[0] in named
        raise InputError(f"{section}{'.' if starts_with_key else ': '}{error}" if section else str(error)) from None


def require_section(section: str, settings: Any) -> dict[str, Any]:
    if not isinstance(settings, Mapping):
        raise InputError(
            f"{section} is a group of settings, not {settings!r}; set {section}.KEY=VALUE, or choose a preset"
        )
    return dict(settings)


def rebuilt(part: _T, path: str, value: Any, section: str = "") -> _T:
    """Build a part again with one argument changed, which a dotted `path` may find in one of its own parts.

    What the part has learned, or been given since it was built, is kept unless it depends on that argument.
    """
    (name, _, rest), key = path.partition("."), f"{section}.{path}".lstrip(".")
    if not isinstance(part, Part):
        raise InputError(f"key={key} is no setting: {section} is {part!r:.40}, which cannot be built again; check it")
    make, arguments = _call_of(part, key)

    def made(**changes: Any) -> Any:
        # With one seed, random weights differ only if the argument makes them.
        with sampling.seeded_globally(0, "rebuilding"):
            return build(section, make, arguments | changes)

    as_built = None
    # A part may have no record of its arguments, and its class's defaults may not do. Its attributes then give them.
    with contextlib.suppress(InputError):
        as_built = made()
    arguments |= _reassigned(part, as_built, arguments)
    # A fixed set hands a setting on to its model, and a turbo detector to its pulse detector.
    inner = next((one for one in ("self", "pulse_detector") if one in arguments), None)
    if name not in arguments and inner:
        name, changed = inner, rebuilt(arguments[inner], path, value, section)
    elif name not in arguments:
        raise InputError(f"key={key} is no setting with which a {type(part).__name__} can be made again; check it")
    elif rest:
        # A part may keep an argument in a form of its own, as a scenario does a list of impairments.
        kept = arguments[name] if isinstance(arguments[name], Part) else getattr(part, name, arguments[name])
        changed = rebuilt(kept, rest, value, f"{section}.{name}".lstrip("."))
    elif is_number(value) and not (is_number(arguments[name]) or arguments[name] is None):
        raise InputError(f"key={key} is not a number; vary one that is")
    else:
        changed = value
    return _with_later_changes(made(**{name: changed}), made(), part, key)


def _call_of(part: Part, key: str) -> tuple[Callable[..., Any], dict[str, Any]]:
    """What made a part, and all its arguments by name. One that a copy has lost is taken from its attribute."""
    call = Call(*vars(part)["_call"])
    make = call.function or type(part)
    signature = inspect.signature(make)
    given = signature.bind_partial(*call.args, **call.kwargs).arguments
    arguments: dict[str, Any] = {}
    for name, parameter in signature.parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            arguments |= given.get(name, {})
        elif parameter.kind is not parameter.VAR_POSITIONAL or name in given:
            arguments[name] = given.get(name, parameter.default)
    for name in [name for name, value in arguments.items() if _is_lost(value)]:
        arguments[name] = getattr(part, name, getattr(part, f"_{name}", _MISSING))
        if arguments[name] is _MISSING:
            raise InputError(f"key={key} needs the {name} that made this {type(part).__name__}; keep it as self.{name}")
    return make, arguments


def _is_lost(argument: Any) -> bool:
    return (
        argument is ...
        or argument is inspect.Parameter.empty
        or type(argument).__name__ == "_HAS_DEFAULT_FACTORY_CLASS"
    )


def _reassigned(part: Part, as_built: Part | None, arguments: Collection[str]) -> dict[str, Any]:
    """The attributes that stand for arguments, and have been changed since."""
    now = {name: getattr(part, name, _MISSING) for name in arguments}
    return {
        name: value
        for name, value in now.items()
        if (is_plain(value) or isinstance(value, Part | nn.Module)) and not _same(value, getattr(as_built, name, None))
    }


def _with_later_changes(new: _T, as_built: Any, original: Any, key: str) -> _T:
    """A three-way merge: give `new` whatever sets the `original` apart from one that was just built."""
    derived = derived_names(type(new))
    for own, base, theirs in zip(*map(_namespaces, (new, as_built, original)), strict=True):
        for name in {**base, **theirs}.keys() - {"_call", "_parameters", "_buffers", "_modules"}:
            mine, before, later = (values.get(name, _MISSING) for values in (own, base, theirs))
            if later is before:
                continue
            if mine is not before and isinstance(mine, nn.Module) and type(mine) is type(before) is type(later):
                own[name] = _with_later_changes(copy.deepcopy(mine), before, later, key)
            elif _same(later, before):
                continue
            elif _same(mine, before):
                own[name] = later
            elif name not in derived and not _same(mine, later):
                raise InputError(
                    f"key={key} would not fit the learned values, or those set by hand ({name}); build or train one "
                    "for each value, and evaluate each"
                )
            if own.get(name) is _MISSING:
                del own[name]
    return new


def _namespaces(holder: Any) -> list[dict[str, Any]]:
    own = vars(holder)
    return [own, *(own[name] for name in ("_parameters", "_buffers", "_modules") if isinstance(holder, nn.Module))]


def _same(one: Any, other: Any) -> bool:
    return one is other or not any(compare_descriptions(describe(one), describe(other)))
