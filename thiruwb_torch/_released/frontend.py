"""Opening the observations that earlier releases pickled."""

from typing import Any


class ReleasedObservation:
    """Seals the source of a pickled observation, which 1.2 and earlier left open."""

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()
