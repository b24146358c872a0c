"""Tables for responses that recur, as those of a fixed set do. Each is made once, and a block copies its rows."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from thiruwb_torch._support import devices

# A function of `tables`, which takes fingers, taps, lags and its settings.
Maker = Callable[..., Any]
# These keep a table to 16 MB, and its making to a fraction of a second.
_MOST_ENTRIES, _MOST_PRODUCTS = 2**22, 2**26


def fits_a_catalogue(responses: int, span: int, taps: int) -> bool:
    return responses**2 * (span + taps) <= _MOST_ENTRIES and responses**2 * span * taps <= _MOST_PRODUCTS


class Catalogue:
    """Of fingers [responses, span] and taps [responses, taps] on the CPU, as if all were the users of one packet."""

    def __init__(self, fingers: Tensor, taps: Tensor) -> None:
        self._fingers, self._taps = fingers[None], taps[None]
        self._places = {response.tobytes(): place for place, response in enumerate(taps.numpy())}
        self._tables: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def tabulator(self, taps: Tensor) -> "Tabulator | None":
        """For packets with taps [batch, users, taps], if all of those are listed here."""
        if (array := devices.on_the_host(taps.flatten(0, 1))) is None:
            return None
        places = [self._places.get(response.tobytes()) for response in array]
        if None in places:
            return None
        place = torch.tensor(places, device=taps.device).view(*taps.shape[:2])
        return Tabulator(self, place[:, :, None] * self._taps.shape[1] + place[:, None])

    def table(self, make: Maker, settings: tuple[Hashable, ...]) -> Any:
        with self._lock:
            if (make, settings) not in self._tables:
                self._tables[make, settings] = make(self._fingers, self._taps, *settings)
            return self._tables[make, settings]


@dataclass(frozen=True)
class Tabulator:
    """Gives the tables of some packets, from a `Maker`, the lags and the settings."""

    catalogue: Catalogue
    rows: Tensor  # [batch, user, other user]

    def __call__(self, make: Maker, *settings: Hashable) -> Any:
        whole = self.catalogue.table(make, settings)
        return list(map(self._copied, whole)) if isinstance(whole, list) else self._copied(whole)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy is None, so an observation that is pickled leaves the catalogue behind, and makes its own tables."""
        return type(None), ()

    def _copied(self, table: Tensor) -> Tensor:
        return table.flatten(0, 2).index_select(0, self.rows.flatten()).unflatten(0, self.rows.shape)
