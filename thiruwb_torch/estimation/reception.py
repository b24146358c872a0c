"""Chips, and what a receiver knows of them before it has the channel."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from thiruwb_torch._kernels.windows import spread
from thiruwb_torch.estimation.equations import Equations, Neighbours, find_neighbours, normal_equations
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.frontend.rake import Rake, observe_pulses
from thiruwb_torch.frontend.sources import Recorded
from thiruwb_torch.link.pulses import Pulses


@dataclass(frozen=True)
class Reception:
    recorded: Recorded
    pulses: Pulses  # of all symbols
    pilots: Tensor  # the amplitudes of the first symbols' pulses
    taps: int
    # Those of the first so many symbols. Receptions of the same pulses may share this.
    neighbours: dict[int, Neighbours] = field(default_factory=dict)

    @property
    def received(self) -> Tensor:
        return self.recorded.received

    @property
    def starts(self) -> Tensor:
        return self.recorded.starts(self.pulses)

    def equations(self, symbol_llr: Tensor | None) -> Equations:
        """From the pilots alone, or with the LLRs of the other symbols too."""
        if symbol_llr is not None:
            amplitudes = torch.cat([self.pilots, self.pulses.after(self.pilots.shape[3]).expected(symbol_llr)], 3)
            return normal_equations(self.received, self.starts, amplitudes, self.taps, self._neighbours(self.starts))
        starts = self.starts[..., : self.pilots.shape[3]]
        received = self.received[:, : int(starts.max()) + self.taps]
        return normal_equations(received, starts, self.pilots, self.taps, self._neighbours(starts))

    def _neighbours(self, starts: Tensor) -> Neighbours:
        if starts.shape[3] not in self.neighbours:
            self.neighbours[starts.shape[3]] = find_neighbours(starts, self.taps)
        return self.neighbours[starts.shape[3]]

    def observe(self, rake: Rake, taps: Tensor, noise_variance: Tensor) -> Observation:
        """The symbols after the pilots, with the pilots cancelled."""
        return observe_pulses(rake, *self.without_pilots(taps), taps, noise_variance)

    def without_pilots(self, taps: Tensor) -> tuple[Recorded, Pulses]:
        count, starts, pulses = self.pilots.shape[3], self.starts, self.pulses
        rest = spread(-self.pilots, starts[..., :count], taps, self.received.shape[1], onto=self.received)
        if (cut := self.recorded.cut) is not None:
            skipped = count * pulses.period
            cut = replace(cut, starts=starts[..., count:], length=cut.length - skipped, skipped=skipped)
            return replace(self.recorded, received=rest, cut=cut), pulses.after(count)
        return Recorded(rest[:, count * pulses.period :]), pulses.after(count)
