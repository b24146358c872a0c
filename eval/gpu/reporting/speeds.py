"""The short benchmark. Each case warms up, waits for its turn, and is then timed."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import thiruwb_torch as uwb
import torch
from eval.gpu.reporting.counting import Count, paper_detectors
from eval.gpu.reporting.outcome import FAILED, PASSED, Outcome
from torch import Tensor

_WARM_UP_ROUNDS = 2
# A sweep keeps this many rounds under way, and they end while it waits for its turn.
_QUEUED_ROUNDS = 2
_ENDLESS_BITS = 10**15
_DEFAULT_POINTS = (0, 2, 4, 6, 8, 10, 12, 13)
_TRAINING_PACKETS = {"cpu": 4, "cuda": 256}


@dataclass(frozen=True)
class Timing:
    """How a case is to be timed.

    Attributes:
        wait_for_turn: Returns when no other part is running.
    """

    device: torch.device
    compile: bool
    seconds: float
    wait_for_turn: Callable[[], None]


class Stopwatch:
    """Times rounds of work, leaving out those that warm up or overlap the wait."""

    def __init__(self, timing: Timing) -> None:
        self.bits_per_second = 0.0
        self._timing = timing
        self._rounds = 0

    def has_enough(self, bits: int) -> bool:
        """Note the end of a round, with the bits of all the rounds so far."""
        self._rounds += 1
        if self._rounds == _WARM_UP_ROUNDS:
            self._timing.wait_for_turn()
        if self._rounds <= _WARM_UP_ROUNDS + _QUEUED_ROUNDS:
            self._began, self._bits_before = time.perf_counter(), bits
            return False
        if self.bits_per_second:
            return True
        seconds = time.perf_counter() - self._began
        if seconds >= self._timing.seconds:
            self.bits_per_second = (bits - self._bits_before) / seconds
        return self.bits_per_second > 0

    def outcome(self, packets: int, ber: float) -> Outcome:
        figures = {
            "bits a second": f"{self.bits_per_second:,.0f}",
            "packets at a time": f"{packets:,}",
            "BER": f"{ber:.2e}",
        }
        return Outcome(PASSED, figures=figures)


def sweep(
    scenario: uwb.Scenario,
    detectors: Mapping[str, uwb.Detector],
    snr_db: Sequence[float],
    timing: Timing,
) -> Outcome:
    """Time simulation and detection. The BER is that of the last detector and SNR."""
    count = Count(scenario, detectors, snr_db, timing.device, timing.compile)
    watch = Stopwatch(timing)
    count.run(_ENDLESS_BITS, lambda: count.fell_back or watch.has_enough(count.bits))
    if count.fell_back:
        return Outcome(FAILED, "The sweep could not be compiled.")
    ber, _ = count.ber(list(detectors)[-1], snr_db[-1])
    return watch.outcome(count.sweep.block_packets, ber)


def default_sweep(timing: Timing) -> Outcome:
    return sweep(uwb.Scenario(), paper_detectors(), _DEFAULT_POINTS, timing)


def _sweep_of_the_suite(name: str, detector: uwb.Detector, timing: Timing) -> Outcome:
    case = uwb.suite()[name]
    return sweep(case.scenario, {"detector": detector}, [case.snr_db], timing)


def amp(timing: Timing) -> Outcome:
    return _sweep_of_the_suite("users_96", uwb.Amp(12), timing)


def chip_sic(timing: Timing) -> Outcome:
    detector = uwb.TurboDetector(uwb.ChipCancellation(), 6, damping=0.3)
    return _sweep_of_the_suite("users_48", detector, timing)


def search(timing: Timing) -> Outcome:
    return _sweep_of_the_suite("users_96", uwb.Search(), timing)


def training(timing: Timing) -> Outcome:
    """Time the simulation, the gradients and Adam's step for `learned_amp`."""
    case = uwb.suite()["users_48"]
    detector = uwb.load_detector("learned_amp", detector=uwb.LearnedAmp(8))
    detector.to(timing.device)
    if timing.compile:
        detector.compile(dynamic=False)
    # At a rate of 0 the work is the same, and the BER stays that of the shipped values.
    optimizer = torch.optim.Adam(detector.parameters(), lr=0)
    generator = torch.Generator(timing.device).manual_seed(0)
    batch = _TRAINING_PACKETS[timing.device.type]

    def step() -> Tensor:
        packets = uwb.simulate(case.scenario, batch, generator)
        margin = detector(packets.observe(case.snr_db)).llr * packets.bits
        optimizer.zero_grad()
        torch.nn.functional.softplus(-margin).mean().backward()
        optimizer.step()
        return margin < 0

    watch = Stopwatch(timing)
    bits = errors = 0
    while True:
        is_wrong = step()
        bits += is_wrong.numel()
        # Reading the count waits until the device has finished the step.
        errors += int(is_wrong.sum())
        if watch.has_enough(bits):
            return watch.outcome(batch, errors / bits)
