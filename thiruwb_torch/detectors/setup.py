"""What a detector may ask of the scenario that it is to run in."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from thiruwb_torch.channels.base import Channel
from thiruwb_torch.channels.pulse_shapes import PulseShape
from thiruwb_torch.coding.base import Fec
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.impairments.base import Impairment
from thiruwb_torch.link.system import System
from thiruwb_torch.modulation.base import Modulation


class Setup(Protocol):
    """The type of the scenario that `Detector.needs` is given. A `Scenario` is one.

    Its properties are the `Scenario` arguments of the same names.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> def load(scenario: Setup) -> float:
        ...     return scenario.system.users / scenario.system.chips_per_frame
        >>> load(uwb.Scenario())
        0.02
    """

    @property
    def system(self) -> System: ...
    @property
    def channel(self) -> Channel: ...
    @property
    def pulse(self) -> str | PulseShape: ...
    @property
    def rake(self) -> Rake: ...
    @property
    def score(self) -> str: ...
    @property
    def fec(self) -> Fec | None: ...
    @property
    def decoder_in_loop(self) -> bool: ...
    @property
    def modulation(self) -> Modulation | None: ...
    @property
    def estimation(self) -> str: ...
    @property
    def estimation_error_db(self) -> float | None: ...
    @property
    def impairments(self) -> Sequence[Impairment] | Mapping[str, Impairment] | None: ...


def received_channel(scenario: Setup) -> Channel:
    """Return a scenario's channel as its receiver samples it.

    That is `scenario.channel` itself with one antenna and sinc pulses on the clock.
    """
    return getattr(scenario, "_sampled_channel", None) or scenario.channel
