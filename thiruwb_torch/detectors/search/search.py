"""A detector that repairs the doubtful symbols of another by a search."""

import inspect
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch.detectors.base import Detector, detect, require_detector
from thiruwb_torch.detectors.cleaners.base import Cleaner
from thiruwb_torch.detectors.coded import can_enter_loop
from thiruwb_torch.detectors.graph.amp import Amp
from thiruwb_torch.detectors.iterative import Iteration, IterativeDetector, Loop
from thiruwb_torch.detectors.needs import VIEWS, Needs
from thiruwb_torch.detectors.search.beam import MAX_WIDTH
from thiruwb_torch.detectors.search.no_gradient import refusing_gradients
from thiruwb_torch.detectors.search.problem import SUREST_PRIOR
from thiruwb_torch.detectors.search.repair import repaired, share_names
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.observation import Observation

DEFAULT_WIDTH = 2048
AMP_ITERATIONS = 16
# In single precision, a larger LLR would round a prior away.
_SUREST_FIRST = 1e4
_UNDOES_CLEANING = (
    "Search takes all interference for white noise, so it would undo what a first "
    "detector on the chips does against impairments; use that detector alone, or give "
    "Search cleaned chips by observation.with_received"
)


class Search(IterativeDetector):
    """A first detector, whose doubtful symbols are then searched for likelier bits.

    A symbol is doubtful if one of its LLRs is small, if a flip of a few bits costs
    little, or if its residual is too large. It then goes through ever wider beam
    searches, which EP guides and a tabu search polishes, until one of them leads to the
    best word again. All other symbols keep the first detector's LLRs.

    It maps an `Observation`, and optional priors [batch, users, symbols], to a
    `Detection` of one iteration. It has no gradient. With a code, the decoder runs in
    the first detector's loop, gives the search its priors, and runs once more after it.

    `Detection.shares` holds the share of each packet's symbols

    - that each stage took, as `"width 32"` and so on;
    - that the widest beam left `"unsettled"`;
    - that keep the first LLRs as `"unexplained"`, since no word that was found fits.

    Args:
        first: Any detector without a decoder or a `Cleaner`.
            The default is `Amp(16)`.
        width: The widest beam. It trades time against errors, and the time and memory
            of the worst symbol are proportional to it.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> detection = Search(uwb.MrcRake(), width=256)(packets.observe(snr_db=20))
        >>> torch.equal(detection.llr.sign(), packets.bits)
        True
        >>> list(detection.shares)
        ['width 32', 'width 256', 'unsettled', 'unexplained']
    """

    _has_gradient = False

    def __init__(
        self, first: Detector | None = None, width: int = DEFAULT_WIDTH
    ) -> None:
        super().__init__(iterations=1)
        if first is None:
            first = Amp(AMP_ITERATIONS)
        if isinstance(first, int):
            raise InputError(f"first must be a Detector; write Search(width={first})")
        self.first = require_detector(first, "first")
        if self.first._decodes:
            raise InputError(
                "first must be a Detector without a decoder; put the Search inside the "
                "CodedDetector"
            )
        if any(isinstance(part, Cleaner) for part in self.first.modules()):
            raise InputError(_UNDOES_CLEANING)
        self.width = require_integer("width", width, maximum=MAX_WIDTH)

    @property
    def share_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return share_names(self.width)

    @property
    def trained_on(self) -> dict[str, Any] | None:
        return self.first.trained_on

    @trained_on.setter
    def trained_on(self, coverage: dict[str, Any] | None) -> None:
        self.first.trained_on = coverage

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield the one iteration."""
        # The first detector may edit the graph that it is given, so this is another.
        graph = observation.bit_graph()
        noise = observation.chip_noise_variance
        first = self._first_extrinsic(observation, loop).to(noise.dtype)
        first = first.clamp(-_SUREST_FIRST, _SUREST_FIRST)
        with torch.no_grad():
            # What the caller and the decoder know, beside the samples.
            known = loop.decide(first).llr - first
            known = known.clamp(-SUREST_PRIOR, SUREST_PRIOR)
            llr, shares = repaired(graph, noise, known, first + known, self.width)
        loop.shares.update(shares)
        extrinsic = refusing_gradients("Search", llr - known, first, graph.matched)
        yield loop.decide(extrinsic)

    def needs(self, scenario: Setup) -> Needs:
        first = self.first.needs(scenario)
        if scenario.impairments and first.view == "chips":
            raise InputError(_UNDOES_CLEANING)
        return replace(
            first,
            view=max(first.view, "graph", key=VIEWS.index),
            own_fingers_only=False,
            takes_alphabets=False,
            static_shapes=False,
            # Whether a packet fits the model is judged on all of its symbols.
            independent_symbols=False,
        )

    def _first_extrinsic(self, observation: Observation, loop: Loop) -> Tensor:
        """Return what the first detector finds in the samples, without the priors."""
        prior = loop.prior
        if prior is not None:
            prior = prior.clamp(-SUREST_PRIOR, SUREST_PRIOR)
        if loop.code is not None and can_enter_loop(self.first):
            traced = self.first(observation, prior, trace=True, code=loop.code)
            messages = traced.pulse_llr_by_iteration[-1]
            symbols = observation.shape[3]
            return messages.unflatten(2, (symbols, -1)).sum(3)
        takes_priors = "prior" in inspect.signature(self.first.forward).parameters
        if prior is None or not takes_priors:
            return detect(self.first, observation).llr
        return detect(self.first, observation, prior=prior).llr - prior
