"""The steps of a block under `compile=True`, and which of them can be compiled.

What all SNRs share is worked out first, in a step of its own. One graph then serves
every SNR of a detector, and holds nothing that sorts or searches the collisions.
"""

from torch import Tensor

from thiruwb_torch._support import sampling
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.evaluation import scoring
from thiruwb_torch.evaluation.compiler import SIMULATION, Compiler
from thiruwb_torch.evaluation.sweep import Sweep
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.frontend.views import EDGES, View
from thiruwb_torch.simulation.draw import Seeds, draw_packets, expand_seeds
from thiruwb_torch.simulation.importance.sampler import Bias
from thiruwb_torch.simulation.packets import Packets, packets_from
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.reference import Reference

DECODED = "a decoder or a demodulator runs with it"
READS_EDGES = "it reads collisions.edges(), whose length changes from call to call"
VARYING_SHAPES = (
    "its needs say static_shapes=False. A built-in detector says so if it searches, "
    "factorises, enumerates many colliders or has a tolerance. If your own needs() "
    "builds a Needs, pass static_shapes=True to have it compiled"
)


def simulate(
    compiler: Compiler, plan: Plan, seeds: Seeds, with_samples: bool
) -> Packets:
    """Return the packets of some seeds, whose Rake samples may wait until read."""
    if not plan.has_static_shapes:
        compiler.leave_out(SIMULATION, _why_not_static(plan))
    if with_samples:
        return compiler.step(scoring.simulate_seeds)(plan, seeds)
    # Compiled code can leave nothing for later, so it ends with the random numbers.
    return packets_from(plan, compiler.step(expand_seeds)(plan, seeds))


def why_not_compiled(
    plan: Plan, needs: Needs, packets: Packets, views: tuple[View, ...] = ()
) -> str | None:
    """Return why a receiver that reads these views is not compiled, or None."""
    if plan.is_decoded:
        return DECODED
    if packets.are_estimated:
        return "it works on estimated taps"
    if not needs.is_static(packets.collisions):
        return VARYING_SHAPES
    if EDGES in views:
        return READS_EDGES
    return None


def would_compile_most(sweep: Sweep) -> bool:
    """Return whether most of a sweep's detectors suit the compiler, by their needs."""
    plan = sweep.plan
    generator = sampling.stream(0, "rehearsal", device=sweep.device)
    packets = packets_from(plan, draw_packets(plan, 1, generator))
    reasons = [
        why_not_compiled(plan, sweep.needs(label), packets)
        for label, detector in sweep.detectors.items()
        if not isinstance(detector, Reference)
    ]
    return 2 * reasons.count(None) > len(reasons)


class CompiledReceiver:
    """Scores one receiver on the packets of one block, in compiled code."""

    def __init__(
        self,
        compiler: Compiler,
        label: str,
        receiver: Detector,
        needs: Needs,
        views: tuple[View, ...],
        plan: Plan,
        packets: Packets,
    ) -> None:
        self._compiler = compiler
        self._label = label
        self._receiver = receiver
        self._needs = needs
        self._views = views
        self._plan = plan
        self._packets = packets
        self._first_only = plan.scenario.score == "first"
        self._has_made_views = not views
        if not views:
            self._prepare_pairs()

    def score(self, noise_variance: Tensor, bias: Bias | None) -> Tensor:
        """Return what `scoring.score` does, or with a bias `scoring.weighted_score`."""
        packets = self._packets
        arguments = (self._receiver, self._needs, packets, noise_variance)
        observation = None
        if self._views or self._plan.impairments:
            # Made outside the graph, an observation leaves the Rake's samples unmade.
            observation = scoring.observation_for(*arguments)
            self._prepare_views(observation)

        if bias is not None:
            step = self._compiler.step(scoring.weighted_score, self._label)
            return step(*arguments, self._first_only, bias)
        if observation is None:
            step = self._compiler.step(scoring.score, self._label)
            return step(*arguments, self._first_only)
        step = self._compiler.step(scoring.count_errors, self._label)
        return step(self._receiver, observation, packets, self._first_only)

    def _prepare_pairs(self) -> None:
        collisions = self._packets.collisions
        seen = scoring.collisions_seen(collisions, self._first_only)
        is_grid = collisions.pairs.has_static_shapes
        prepare = self._compiler.step(scoring.prepare, self._label, when=is_grid)
        prepare(self._receiver, seen)
        if not is_grid:
            scoring.allow_any_length(seen)

    def _prepare_views(self, observation: Observation) -> None:
        """Make what all SNRs share of the views, from the first SNR's observation."""
        if self._has_made_views:
            return
        self._has_made_views = True
        name = f"the views of {self._label}"
        is_static = self._plan.has_static_shapes
        self._compiler.step(make_views, name, when=is_static)(observation, self._views)


def make_views(observation: Observation, views: tuple[View, ...]) -> None:
    """Make the parts of these views that all SNRs share, which the caches then keep."""
    for view in views:
        observation._prepare(view)


def _why_not_static(plan: Plan) -> str:
    if plan.impairments:
        return "it has impairments"
    if plan.system.pilots:
        return "it has pilots"
    if plan.scenario.modulation is not None:
        return "it has a position modulation"
    return "it sorts the pulses, as their frames interfere or are sparsely filled"
