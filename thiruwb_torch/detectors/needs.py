"""What a detector tells the engine about itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from thiruwb_torch._support.checks import require_choice, require_integer
from thiruwb_torch.frontend.collisions import Collisions

# From the least memory to the most, as a rule.
VIEWS = ("samples", "graph", "dense", "joint", "chips")


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a detector needs and promises in a scenario.

    The engine goes by this, and not by the detector's class.

    Args:
        view: What it looks at, by which its memory is planned: the Rake's `"samples"`
            with their collisions, the `"chips"`, the `"graph"` of bits, that graph's
            `"dense"` matrices, or the `"joint"` model.
        values: The length of its largest array for one packet, if that is longer than
            its view's.
        own_fingers_only: Whether a bit is decided from its own user's samples, so that
            the `single_user` bound holds.
        takes_alphabets: Whether it works on the symbols of a `Modulation`.
        static_shapes: Whether `torch.compile` can trace it whole; or a function that
            tells from the collisions.
        independent_symbols: Whether it treats each symbol alone where frames do not
            interfere, as importance sampling requires.
        true_taps: Whether it is told the taps even if the scenario estimates them, as a
            reference may be.
        unimpaired: Whether it is given the packets without the scenario's impairments,
            as a reference may be.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> uwb.TurboDetector(uwb.ChipCancellation()).needs(uwb.Scenario()).view
        'chips'
    """

    view: str = "samples"
    values: int = 0
    own_fingers_only: bool = False
    takes_alphabets: bool = False
    static_shapes: bool | Callable[[Collisions], bool] = field(
        default=False, compare=False
    )
    independent_symbols: bool = True
    true_taps: bool = False
    unimpaired: bool = False

    def __post_init__(self) -> None:
        require_choice("view", self.view, VIEWS)
        require_integer("values", self.values, 0)

    def is_static(self, collisions: Collisions) -> bool:
        if callable(self.static_shapes):
            return self.static_shapes(collisions)
        return self.static_shapes


def needs_of_all(parts: Sequence[Needs]) -> Needs:
    """Return the needs of a detector that is made of these parts."""

    def is_static(collisions: Collisions) -> bool:
        return all(part.is_static(collisions) for part in parts)

    return Needs(
        view=max((part.view for part in parts), key=VIEWS.index),
        values=max(part.values for part in parts),
        own_fingers_only=all(part.own_fingers_only for part in parts),
        takes_alphabets=all(part.takes_alphabets for part in parts),
        static_shapes=is_static,
        independent_symbols=all(part.independent_symbols for part in parts),
        true_taps=any(part.true_taps for part in parts),
        unimpaired=any(part.unimpaired for part in parts),
    )
