"""The estimated optimum: a reference curve from a search that knows the sent bits."""

from collections.abc import Mapping

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch._support.tensor_checks import require_signs, require_tensor
from thiruwb_torch.detectors.base import Detection, Detector
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.search.beam import MAX_WIDTH
from thiruwb_torch.detectors.search.likeliest import likeliest_bits
from thiruwb_torch.detectors.search.search import DEFAULT_WIDTH
from thiruwb_torch.detectors.search.windows import stage_names
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.frontend.rake import Rake, observe_pulses
from thiruwb_torch.shapes import PerBit
from thiruwb_torch.simulation.packets import Packets
from thiruwb_torch.simulation.reference import Reference, ToldObservation

NO_CODES = (
    "EstimatedOptimum (ml) searches uncoded bits, so it is no optimum under a code; "
    "leave it out, or remove the fec"
)


class EstimatedOptimum(Reference):
    """An estimate of the BER of maximum likelihood (ML), as a curve in a sweep.

    It searches as `Search` does, and from the sent bits too. Where it finds a likelier
    word than the one that was sent, ML errs as well. The wrong bits of those words
    estimate ML's BER. That is no bound: a still likelier word may have gone unseen, and
    at a low SNR a detector that decides bit by bit makes fewer bit errors than ML.

    It is a reference and no receiver, so only `evaluate`, `vary` and `evaluate_data`
    take it. In a simulation it has the true taps, and no impairments. It refuses a code
    and a modulation.

    Its shares are those of `Search`, without `"unexplained"`. An `"unsettled"` share
    above 0 says that the search ran out of budget in those symbols.

    Args:
        width: The widest beam, which is the budget of the search.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> curves = {"rake": uwb.MrcRake(), "ml": EstimatedOptimum()}
        >>> results = uwb.evaluate(uwb.Scenario(), curves, 8, stop=uwb.Stop(0, 10_000))
        >>> (results.ber("rake") / results.ber("ml")).low > 1
        True
        >>> results.optima, results.curve("ml")[0].shares["unsettled"]
        (['ml'], 0.0)
    """

    _has_gradient = False
    _needs_sent_bits = True

    def __init__(self, width: int = DEFAULT_WIDTH) -> None:
        super().__init__()
        self.width = require_integer("width", width, maximum=MAX_WIDTH)

    @property
    def share_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return stage_names(self.width)

    def forward(
        self, observation: Observation, *, sent: PerBit | None = None
    ) -> Detection:
        """Return the likeliest bits that were found, as ±1 in the place of LLRs.

        Args:
            observation: What was received.
            sent: The bits that were sent, [batch, users, symbols].
        """
        if isinstance(observation, ToldObservation):
            sent = observation.packets.bits
        else:
            sent = _checked_bits(sent, observation)
        bits, shares = likeliest_bits(observation, sent, self.width)
        return Detection(bits[None], shares=shares)

    def needs(self, scenario: Setup) -> Needs:
        if scenario.fec is not None:
            raise InputError(NO_CODES)
        return Needs(view="graph", true_taps=True, unimpaired=True)

    def observe(self, packets: Packets, noise_variance: Tensor) -> Observation:
        told = packets.as_told(noise_variance)
        if torch.equal(told.collisions.taps, packets.taps):
            return told
        # With an `estimation_error_db`, the taps that a receiver is told are wrong.
        chips = told._recorded()
        pulses = told.collisions.pulses
        return observe_pulses(Rake(), chips, pulses, packets.taps, noise_variance)


def optima_among(detectors: Mapping[str, Detector]) -> list[str]:
    """Return the labels of the estimated optima."""
    return [label for label, one in detectors.items() if one._needs_sent_bits]


def _checked_bits(sent: Tensor | None, observation: Observation) -> Tensor:
    if sent is None:
        raise InputError(
            "EstimatedOptimum must be told the bits that were sent; list it in "
            "evaluate, call it with sent=bits, or use Search to detect"
        )
    users, _, batch, symbols = observation.shape
    require_tensor("sent", sent, {"batch": batch, "users": users, "symbols": symbols})
    require_signs("sent", sent)
    return sent
