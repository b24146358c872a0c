"""A sweep's blocks as `evaluate` runs them, without the intervals, which need SciPy."""

import math
from collections.abc import Callable, Mapping, Sequence

import thiruwb_torch as uwb
import torch
from thiruwb_torch.evaluation.blocks import BlockRunner
from thiruwb_torch.evaluation.loop import run_blocks
from thiruwb_torch.evaluation.state import fresh_state
from thiruwb_torch.sweeps.arguments import checked_run
from thiruwb_torch.sweeps.routing import choose_route


def paper_detectors() -> dict[str, uwb.Detector]:
    """Return the detectors of the default sweep."""
    return {
        "rake": uwb.MrcRake(),
        "gaussian": uwb.TurboDetector(uwb.GaussianApproximation(threshold_db=10)),
        "sic": uwb.TurboDetector(uwb.SoftCancellation()),
    }


class Count:
    """The errors of some detectors at some SNRs, in the device's usual blocks."""

    def __init__(
        self,
        scenario: uwb.Scenario,
        detectors: Mapping[str, uwb.Detector],
        snr_db: Sequence[float],
        device: torch.device,
        compile: bool,
        seed: int = 0,
    ) -> None:
        self.sweep = checked_run(
            scenario, detectors, snr_db, seed=seed, device=device, compile=compile
        ).sweep
        self._compile = compile
        self._runner = BlockRunner(choose_route(self.sweep), compile=compile)
        self._state = fresh_state(self.sweep)

    def run(self, bits: int, is_enough: Callable[[], bool] = lambda: False) -> None:
        """Count that many bits at each point, unless `is_enough` after some round."""

        def after_round(_: object) -> None:
            if is_enough():
                self._runner.cancelled.set()

        run_blocks(self._runner, uwb.Stop(0, bits), self._state, after_round)

    @property
    def fell_back(self) -> bool:
        """Whether the sweep was to be compiled, and could not be."""
        return self._compile and not self._runner.compiler.is_on

    @property
    def bits(self) -> int:
        """The bits so far. Each counts once for each detector and SNR."""
        packets = sum(tally.packets for tally in self._state.tallies.values())
        return packets * self.sweep.packet_bits

    def ber(self, label: str, snr_db: float) -> tuple[float, float]:
        """Return the last iteration's BER, and its standard error over the packets."""
        tally = self._state.tallies[label, snr_db]
        mean = tally.errors[-1] / tally.packets
        variance = max(tally.squares[-1] / tally.packets - mean**2, 0)
        standard_error = math.sqrt(variance / tally.packets)
        return mean / self.sweep.packet_bits, standard_error / self.sweep.packet_bits
