"""Training with `compile=True`: which batches are compiled, and how.

The detector's forward and backward passes are compiled. The simulation, the views and
the loss run as they are, so a seed's packets stay the same.
"""

from collections import Counter
from collections.abc import Hashable

from torch import Tensor

from thiruwb_torch._kernels import compiling
from thiruwb_torch.detectors.base import Detector, detect
from thiruwb_torch.detectors.guard import name_of, require_no_edits, watch_over
from thiruwb_torch.detectors.shortcuts import is_hooked
from thiruwb_torch.evaluation import scoring
from thiruwb_torch.evaluation.compile_hint import CompileHint
from thiruwb_torch.evaluation.compiled_steps import (
    DECODED,
    READS_EDGES,
    VARYING_SHAPES,
    make_views,
)
from thiruwb_torch.evaluation.compiler import Compiler
from thiruwb_torch.frontend.observation import MatrixObservation, Observation
from thiruwb_torch.frontend.views import EDGES, View, recording_views
from thiruwb_torch.simulation.batch import Batch
from thiruwb_torch.simulation.receivers import needs_of
from thiruwb_torch.training.sources import Origin, Simulated

# Each shape takes a compilation of its own, so it must first prove to be common: it has
# to come up this often, and in this share of the batches so far.
_LEAST_BATCHES = 5
_LEAST_SHARE = 1 / 8
_MOST_SHAPES = 6


class CompiledTraining:
    """Runs a receiver on the batches of training, compiled for their common shapes.

    With a compiler that is off, it only finds out what would be compiled.
    """

    def __init__(self, compiler: Compiler) -> None:
        self.compiler = compiler
        self.hint = CompileHint(self._would_compile_most)
        self._batches_seen = 0
        self._seen: Counter[Hashable] = Counter()
        self._common_shapes: set[Hashable] = set()
        # The views that the detector asked for while it ran uncompiled.
        self._views: tuple[View, ...] = ()

    def _would_compile_most(self) -> bool:
        """Return whether most of the batches so far suit the compiler."""
        suited = sum(self._seen[shapes] for shapes in self._common_shapes)
        return 2 * suited > self._batches_seen

    def scored_llr(self, batch: Batch, origin: Origin) -> Tensor:
        """Return `batch.scored_llr()`, from compiled code if the batch suits that."""
        self._batches_seen += 1
        name = name_of(batch.receiver)
        if self._suits(batch, origin, name) and self.compiler.compiles(name):
            return self._compiled_llr(batch, name)
        with recording_views() as asked:
            llr = batch.scored_llr()
        self._views = tuple(dict.fromkeys([*self._views, *asked]))
        return llr

    def _suits(self, batch: Batch, origin: Origin, name: str) -> bool:
        """Count a batch's shapes, and return whether it is one to compile."""
        reason = _why_not_compiled(batch, origin, self._views)
        if reason is not None:
            # Other batches of a mix may still be compiled, so this is not under `name`.
            self.compiler.leave_out(f"batches of {name}", reason)
            return False

        shapes = _shapes_of(batch)
        self._seen[shapes] += 1
        least = max(_LEAST_BATCHES, _LEAST_SHARE * self._batches_seen)
        if self._seen[shapes] >= least and len(self._common_shapes) < _MOST_SHAPES:
            self._common_shapes.add(shapes)
        if shapes in self._common_shapes:
            return True
        if self._batches_seen > _LEAST_BATCHES / _LEAST_SHARE:
            self.compiler.leave_out(
                "batches of rare shapes",
                "each shape takes a compilation of its own; draw the sizes of a mix "
                "from a list of up to four values",
            )
        return False

    def _compiled_llr(self, batch: Batch, name: str) -> Tensor:
        step = self.compiler.step(_llr_by_iteration, name)
        watch = watch_over(batch.observation)
        with watch.on(), compiling.for_training():
            self._prepare(batch.receiver, batch.observation)
            llr = step(batch.receiver, batch.observation, batch.detected_users)
        require_no_edits(watch, batch.receiver)
        return batch.scored(llr)

    def _prepare(self, receiver: Detector, observation: Observation) -> None:
        """Do beforehand whatever sorts or searches, which a graph cannot."""
        if isinstance(observation, MatrixObservation):
            return
        if self._views:
            make_views(observation, self._views)
            if View("graph") in self._views:
                # A batch has one SNR, so its matched filters can be kept too.
                observation.bit_graph()
            return
        collisions = observation.collisions
        receiver.prepare(collisions)
        if not collisions.pairs.has_static_shapes:
            scoring.allow_any_length((collisions,))


def _llr_by_iteration(
    receiver: Detector, observation: Observation, users: int | None
) -> Tensor:
    return detect(receiver, observation, users=users).llr_by_iteration


def _why_not_compiled(
    batch: Batch, origin: Origin, views: tuple[View, ...]
) -> str | None:
    if batch.receiver._decodes:
        return DECODED
    if EDGES in views:
        return READS_EDGES
    # A graph would pass over a hook that is added later, or be made anew at each call
    # of one that keeps what it sees.
    if is_hooked(batch.receiver) or _has_backward_hooks(batch.receiver):
        return "a hook is registered on it or on one of its layers"
    # Fixed data has no scenario to ask the needs for, so its detector is just tried.
    if isinstance(origin, Simulated):
        needs = needs_of(batch.receiver, origin.scenario)
        if not needs.is_static(batch.observation.collisions):
            return VARYING_SHAPES
    return None


def _has_backward_hooks(receiver: Detector) -> bool:
    return any(
        part._backward_hooks or part._backward_pre_hooks for part in receiver.modules()
    )


def _shapes_of(batch: Batch) -> Hashable:
    """Return a value that is equal for batches which one graph can serve."""
    observation = batch.observation
    sizes = (observation.shape, batch.detected_users)
    if isinstance(observation, MatrixObservation):
        matrix = observation._channel.matrix
        return sizes, matrix.shape, matrix.dtype
    collisions = observation.collisions
    pulses = collisions.pulses
    timing = (pulses.chips_per_frame, pulses.reach, pulses.sampling)
    taps = (collisions.taps.shape, collisions.taps.dtype, collisions.fingers.shape)
    return sizes, timing, taps
