"""What a detector's LLRs look like from one iteration to the next."""

import copy
import inspect
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, require_integer, require_number
from thiruwb_torch._support.devices import at_least_single, resolve_device
from thiruwb_torch._support.display import ShownAsTable, Table
from thiruwb_torch._support.snr import SNR_RANGE_DB
from thiruwb_torch.detectors.base import (
    Detection,
    Detector,
    error_share,
    require_detector,
)
from thiruwb_torch.detectors.copying import copied
from thiruwb_torch.detectors.guard import guarded_detect
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.showing import listening
from thiruwb_torch.evaluation.fixed_data import (
    FixedData,
    batch_of,
    mean_snr_db,
    pieces_with,
    rehearse_on,
)
from thiruwb_torch.evaluation.information import (
    decoder_curve,
    mutual_information,
    trajectory,
    transfer_curves,
)
from thiruwb_torch.evaluation.sweep import default_block_packets, packets_at_once
from thiruwb_torch.evaluation.worst_packet import Place, worse_of
from thiruwb_torch.link.pulses import per_bit
from thiruwb_torch.simulation.batch import Batch, simulated_batch
from thiruwb_torch.simulation.packets import simulate
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.rehearsal import rehearse_in
from thiruwb_torch.simulation.scenario import (
    Scenario,
    needs_of,
)

# Every LLR is kept, so this bounds the memory.
_MAX_VALUES = 2**27
_MOST_SHOWN_VALUES = 2**22
_TRANSFER_BLOCKS = 2


@dataclass(frozen=True, repr=False)
class Inspection(ShownAsTable):
    """A detector's LLRs by iteration, from `inspect_llrs`.

    Each is multiplied by its true bit, so negative ones are wrong. With a code, Λ is that of the message bits. What a
    detector or a modulation does not have is None.

    Attributes:
        snr_db: The SNR that it was taken at.
        llr: Λ of the scored users, [iterations, bits].
        packet: Λ of all users in the packet that ends with the most errors, [iterations, users, symbols].
        pulse_llr: λ₁, [iterations, pulses].
        feedback: λ₂, [iterations, pulses].
        pulse_transfer: The pulse detector's curve in the EXIT chart, as [points, 2]: the information in λ₂, and in λ₁.
        symbol_transfer: The symbol detector's curve, in the same form.
        trajectory: The steps that the iterations really take between the two.
        decoder_transfer: With a code, [points, 2]: the information that the decoder is given about each code bit, and
            that in its extrinsic LLRs.
        wrong_bits: That packet's worst wrong bits as (user, bit), or its least certain one. Each leads to its strongest
            colliders, with their correlations over its own energy.
        shown: What the detector handed to `show` in the first block of packets, by name and then by iteration. It is
            not multiplied by any bits.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> inspection = uwb.inspect_llrs(uwb.Scenario(), uwb.MrcRake(), snr_db=8, bits=1000)
        >>> inspection.llr.shape, len(inspection.summary()["ber"])
        ((1, 1000), 1)
    """

    snr_db: float
    llr: np.ndarray
    packet: np.ndarray
    pulse_llr: np.ndarray | None = None
    feedback: np.ndarray | None = None
    pulse_transfer: np.ndarray | None = None
    symbol_transfer: np.ndarray | None = None
    trajectory: np.ndarray | None = None
    decoder_transfer: np.ndarray | None = None
    wrong_bits: dict[Place, dict[Place, float]] = field(default_factory=dict)
    shown: dict[str, dict[int, np.ndarray]] = field(default_factory=dict)

    def summary(self) -> dict[str, np.ndarray]:
        """The BER, mutual information and mean |Λ| after each iteration."""
        return {
            "ber": error_share(self.llr).mean(1),
            "mutual_information": np.array([mutual_information(margins) for margins in self.llr]),
            "mean_abs_llr": np.abs(self.llr).mean(1, dtype=float),
        }

    def _table(self) -> Table:
        rows = [
            (str(iteration), f"{ber:.2e}", f"{information:.4f}", f"{size:.1f}")
            for iteration, (ber, information, size) in enumerate(zip(*self.summary().values(), strict=True), 1)
        ]
        caption = f"The LLRs of {self.llr.shape[1]:,} bits at {self.snr_db:g} dB"
        return Table(caption, ("iteration", "BER", "information", "mean |LLR|"), rows)


@torch.no_grad()
def inspect_llrs(
    scenario: Scenario | FixedData,
    detector: Detector,
    snr_db: float | None = None,
    *,
    bits: int = 100_000,
    seed: int = 0,
    device: str | torch.device = "auto",
) -> Inspection:
    """Run a detector on some packets, and keep its messages by iteration.

    Args:
        scenario: What to simulate, or fixed data.
        detector: The detector, of which a copy is run.
        snr_db: One SNR. Fixed data has its own.
        bits: The least number of scored bits.
        seed: The seed of the packets.
        device: Where to compute. "auto" takes CUDA if it is present.

    Returns:
        Its LLRs, for `plot_llrs` and `write_inspection`.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> inspection = uwb.inspect_llrs(uwb.Scenario(), uwb.MrcRake(), snr_db=8, bits=1000)
        >>> type(inspection).__name__
        'Inspection'
    """
    seed, bits, device = require_integer("seed", seed, 0), require_integer("bits", bits), resolve_device(device)
    detector = copied(require_detector(detector)).to(device).eval()
    if isinstance(scenario, FixedData):
        if snr_db is not None:
            raise InputError("snr_db cannot be chosen for fixed data, which has its own noise; leave it out")
        rehearse_on(scenario, detector, device)
        batches = (batch_of(scenario, index, detector, device) for index in pieces_with(scenario, bits))
        inspection, fec = _inspected(batches, detector, mean_snr_db(scenario), seed, True), scenario._fec
    elif isinstance(scenario, Scenario):
        snr_db, on_samples = (
            require_number("snr_db", snr_db, *SNR_RANGE_DB),
            needs_of(detector, scenario).view == "samples",
        )
        simulated = _simulated(scenario, detector, snr_db, bits, sampling.stream(seed, "inspection", device=device))
        inspection, fec = _inspected(simulated, detector, snr_db, seed, on_samples), scenario.fec
    else:
        raise InputError(f"scenario must be a Scenario or a FixedData, not {scenario!r:.60}")
    if fec is None:
        return inspection
    fec = copy.deepcopy(fec).to(device).eval()
    return replace(inspection, decoder_transfer=decoder_curve(fec, sampling.stream(seed, "decoder", device=device)))


def _simulated(
    scenario: Scenario, detector: Detector, snr_db: float, bits: int, generator: torch.Generator
) -> Iterator[Batch]:
    system, device, packet_bits = scenario.system, generator.device, Plan(scenario).scored_users * Plan(scenario).message_bits
    per_bit_values = detector.iterations * system.frames_per_symbol * system.users * system.symbols // packet_bits
    packets = -(-require_integer("bits", bits, maximum=max(packet_bits, _MAX_VALUES // per_bit_values)) // packet_bits)
    found = Needs(values=rehearse_in(scenario, detector, snr_db, device))
    needs = [needs_of(detector, scenario), found]
    block = packets_at_once(scenario, needs, device, default_block_packets(scenario, device))
    for done in range(0, packets, block):
        drawn = simulate(scenario, min(block, packets - done), generator)
        yield simulated_batch(scenario, detector, drawn, snr_db)


def _inspected(batches: Iterable[Batch], detector: Detector, snr_db: float, seed: int, on_samples: bool) -> Inspection:
    scored: dict[str, list[np.ndarray]] = {}
    of_everyone: dict[str, list[np.ndarray]] = {}
    transfers: list[np.ndarray] = []
    worst, shown, done = None, None, 0
    for batch in batches:
        with listening() as heard:
            found = _traced(batch)
        shown = _as_arrays(heard) if shown is None else shown
        if bool((margins := found.llr_by_iteration * batch.message).isnan().any()):
            raise InputError(f"the detector gave NaN LLRs at {snr_db:g} dB, which is a fault in that detector")
        worst, messages = worse_of(worst, batch, margins), _messages(found, batch, on_samples)
        for name, values in {"llr": margins, **messages}.items():
            scored.setdefault(name, []).append(batch.scored(values).flatten(1).cpu().numpy())
        if len(messages) == 2 and batch.symbols is not None:
            for name, values in messages.items():
                of_everyone.setdefault(name, []).append(values.flatten(1).cpu().numpy())
            if len(transfers) < _TRANSFER_BLOCKS:
                priors = sampling.stream(seed, "priors", done, device=margins.device)
                transfers += transfer_curves(
                    detector, batch.receiver, per_bit(batch.symbols), batch.observation, priors
                )
        done += len(batch.message)
    assert worst is not None
    views: dict[str, Any] = {name: np.concatenate(parts, 1) for name, parts in scored.items()}
    if transfers:
        views["pulse_transfer"], views["symbol_transfer"] = np.mean(transfers, 0)
        views["trajectory"] = trajectory(*(np.concatenate(parts, 1) for parts in of_everyone.values()))
    return Inspection(snr_db, packet=worst.margins, wrong_bits=worst.wrong_bits, shown=shown or {}, **views)


def _traced(batch: Batch) -> Detection:
    receiver = batch.receiver
    inner = receiver.get_submodule("detector") if receiver._decodes else receiver
    can_trace = "trace" in inspect.signature(inner.forward).parameters and _is_antipodal(batch)
    return guarded_detect(receiver, batch.observation, **({"trace": True} if can_trace else {}))


def _is_antipodal(batch: Batch) -> bool:
    return batch.observation.collisions.pulses.values == 1


def _messages(found: Detection, batch: Batch, on_samples: bool) -> dict[str, Tensor]:
    """Return whichever of λ₁ and λ₂ the detector gave, times the true symbols, as [iterations, batch, users, …]."""
    if batch.symbols is None or not _is_antipodal(batch):
        return {}
    (users, frames, packets, symbols), signed = batch.observation.shape, {}
    for name, messages in (("pulse_llr", found.pulse_llr_by_iteration), ("feedback", found.feedback_by_iteration)):
        if messages is None:
            continue
        if messages.shape[:-1] != (len(found.llr_by_iteration), packets, users) or messages.shape[3] % symbols:
            raise InputError(
                f"{name}_by_iteration is {list(messages.shape)}, and must be [iterations, batch, users, pulses] in "
                "time order; hand tensors of other shapes to show"
            )
        by_bit = messages.unflatten(3, (symbols, -1))
        if by_bit.shape[4] > frames:
            # Of a bit's many chips, as many are kept as it has frames.
            by_bit = by_bit[..., torch.linspace(0, by_bit.shape[4] - 1, frames + 2)[1:-1].round().long()]
        # A detector with one message for each bit has nothing to show but Λ.
        if messages.shape[3] > symbols or (on_samples and frames == 1):
            signed[name] = (by_bit * batch.symbols[..., None]).flatten(3)
    return signed


def _as_arrays(heard: dict[str, dict[int, list[Tensor]]]) -> dict[str, dict[int, np.ndarray]]:
    """Several calls in one iteration are flattened and joined, and a huge tensor loses the end of its first axis."""

    def array(parts: list[Tensor]) -> np.ndarray:
        values = parts[0] if len(parts) == 1 else torch.cat([part.flatten() for part in parts])
        if values.numel() > _MOST_SHOWN_VALUES:
            values = values[: max(1, len(values) * _MOST_SHOWN_VALUES // values.numel())]
        return at_least_single(values).numpy(force=True)

    return {name: {number: array(parts) for number, parts in found.items()} for name, found in heard.items()}
