"""What a detector's LLRs look like from one iteration to the next."""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, require_integer, require_number
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch._support.display import ShownAsTable, Table
from thiruwb_torch._support.snr import SNR_RANGE_DB
from thiruwb_torch.detectors.base import (
    Detector,
    error_share,
    require_detector,
)
from thiruwb_torch.detectors.copying import copied
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.search.beam import MAX_WIDTH
from thiruwb_torch.detectors.showing import listening
from thiruwb_torch.evaluation.block_sizes import packets_at_once, usual_packets
from thiruwb_torch.evaluation.error_split import (
    HEADER,
    ErrorSplit,
    Splitter,
    caveats,
    errors_text,
    table_rows,
)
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
)
from thiruwb_torch.evaluation.intervals import ber_interval
from thiruwb_torch.evaluation.messages import (
    ExitChart,
    as_rows,
    detect_with_messages,
    message_margins,
)
from thiruwb_torch.evaluation.shown import Shown
from thiruwb_torch.evaluation.state import packets_can_fail_whole
from thiruwb_torch.evaluation.tally import error_free_bound
from thiruwb_torch.evaluation.worst_packet import Place, WorstPacket, worse_of
from thiruwb_torch.simulation.batch import Batch, simulated_batch
from thiruwb_torch.simulation.packets import simulate
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.receivers import needs_of
from thiruwb_torch.simulation.rehearsal import rehearse_in
from thiruwb_torch.simulation.scenario import Scenario

# Every LLR is kept, so this bounds the memory.
_MAX_VALUES = 2**27
COLUMNS = ("BER", "95 % interval", "errors", "information", "mean |LLR|")


@dataclass(frozen=True, repr=False)
class Inspection(ShownAsTable):
    """A detector's LLRs by iteration, from `inspect_llrs`.

    Each LLR is multiplied by its true bit, so negative ones are wrong. With a code, Λ
    is that of the message bits. What a detector or a modulation does not have is None.

    Attributes:
        snr_db: The SNR of the packets.
        llr: The a posteriori LLRs Λ of the scored users, [iterations, bits].
        packet: Λ of all users in the packet that ends with the most errors,
            [iterations, users, symbols].
        pulse_llr: The pulse detector's extrinsic LLRs λ₁, [iterations, pulses].
        feedback: The symbol detector's extrinsic LLRs λ₂, [iterations, pulses].
        pulse_transfer: The pulse detector's curve in the EXIT chart, as [points, 2]:
            the information in λ₂, and in λ₁.
        symbol_transfer: The symbol detector's curve, in the same form.
        trajectory: The steps that the iterations really take between the two curves.
        decoder_transfer: With a code, [points, 2]: the information that the decoder is
            given about each code bit, and that in its extrinsic LLRs.
        wrong_bits: The worst wrong bits of `packet` as (user, bit), or its least
            certain one. Each leads to its strongest colliders, with their correlations
            over its own energy.
        shown: What the detector handed to `show` in the first block of packets, by
            name and then by iteration. It is not multiplied by any bits. Values that
            are shown "by_error" are those of all the bits in `llr`.
        split: The errors, as those that the estimated optimum makes too and those of
            the detector's search.
        shares: The mean over the packets of each of the `Detection.shares`.
        notes: Lines on what the split rests on, or on why there is none.
        packet_errors: The errors of each packet, [iterations, packets].
        packet_bits: The scored bits of each packet.
        shown_as: The `view` of each shown tensor that is not drawn as a histogram.
        unseen_ber: The BER after each iteration that bursts of errors could make, if
            they are too rare to have come. No interval ends under it.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> rake = uwb.MrcRake()
        >>> inspection = uwb.inspect_llrs(uwb.Scenario(), rake, snr_db=8, bits=1000)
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
    split: ErrorSplit | None = None
    shares: dict[str, float] | None = None
    notes: tuple[str, ...] = ()
    packet_errors: np.ndarray | None = None
    packet_bits: np.ndarray | None = None
    shown_as: dict[str, str] = field(default_factory=dict)
    unseen_ber: np.ndarray | None = None

    def summary(self) -> dict[str, np.ndarray]:
        """Return the BER, mutual information and mean |Λ| after each iteration."""
        information = [mutual_information(margins) for margins in self.llr]
        return {
            "ber": error_share(self.llr).mean(1),
            "mutual_information": np.array(information),
            "mean_abs_llr": np.abs(self.llr).mean(1, dtype=float),
        }

    def counts(self) -> dict[str, np.ndarray]:
        """Return the errors and bits of each iteration, and the BER's 95 % interval.

        The interval is that of `ber_interval` over the packets. If those are not known,
        it takes the bits as independent.
        """
        errors = error_share(self.llr).sum(1, dtype=float)
        bits = self.llr.shape[1]
        if self.packet_errors is None:
            rates = [ber_interval(count, bits) for count in errors]
        else:
            rates = [ber_interval(one, self.packet_bits) for one in self.packet_errors]
        ber_high = np.array([rate.high for rate in rates])
        if self.unseen_ber is not None:
            ber_high = np.maximum(ber_high, self.unseen_ber)
        return {
            "errors": errors,
            "bits": np.full(len(errors), bits),
            "ber_low": np.array([rate.low for rate in rates]),
            "ber_high": ber_high,
        }

    def _table(self) -> Table:
        caption = f"The LLRs of {self.llr.shape[1]:,} bits at {self.snr_db:g} dB"
        header: tuple[str, ...] = ("iteration", *COLUMNS)
        rows = self._rows()
        if self.split is not None:
            header += HEADER
            pairs = zip(rows, table_rows(self.split), strict=True)
            rows = [row + errors for row, errors in pairs]
        return Table(caption, header, rows, self._remarks())

    def _remarks(self) -> tuple[str, ...]:
        """Return the lines under the table: the notes, and the detector's shares."""
        if not self.shares:
            return self.notes
        listed = (f"{name} {100 * share:.3g} %" for name, share in self.shares.items())
        return (*self.notes, f"The detector's shares of symbols: {', '.join(listed)}.")

    def _rows(self) -> list[tuple[str, ...]]:
        """Return each iteration's number, and its cells under `COLUMNS`."""
        summary = self.summary() | self.counts()
        return [
            (
                str(index + 1),
                f"{summary['ber'][index]:.2e}",
                f"{summary['ber_low'][index]:.1e} .. {summary['ber_high'][index]:.1e}",
                errors_text(summary["errors"][index]),
                f"{summary['mutual_information'][index]:.4f}",
                f"{summary['mean_abs_llr'][index]:.1f}",
            )
            for index in range(len(self.llr))
        ]


@torch.no_grad()
def inspect_llrs(
    scenario: Scenario | FixedData,
    detector: Detector,
    snr_db: float | None = None,
    *,
    bits: int = 100_000,
    seed: int = 0,
    device: str | torch.device = "auto",
    optimum_width: int = 256,
) -> Inspection:
    """Run a detector on some packets, and keep its messages by iteration.

    Args:
        scenario: What to simulate, or fixed data.
        detector: The detector, of which a copy is run.
        snr_db: One SNR. Fixed data has its own.
        bits: The least number of scored bits.
        seed: The seed of the packets.
        device: Where to compute. "auto" takes CUDA if it is present.
        optimum_width: The widest beam of the search for the optimum, by which the
            errors are split. That search sees all taps, as the detector is told them.
            0 leaves it out.

    Returns:
        The detector's LLRs, for `plot_llrs` and `write_inspection`.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> rake = uwb.MrcRake()
        >>> inspection = uwb.inspect_llrs(uwb.Scenario(), rake, snr_db=8, bits=1000)
        >>> type(inspection).__name__
        'Inspection'
    """
    seed = require_integer("seed", seed, 0)
    bits = require_integer("bits", bits)
    width = require_integer("optimum_width", optimum_width, 0, maximum=MAX_WIDTH)
    device = resolve_device(device)
    detector = copied(require_detector(detector)).to(device).eval()

    if isinstance(scenario, FixedData):
        if snr_db is not None:
            raise InputError(
                "snr_db cannot be chosen for fixed data, which has its own noise; "
                "leave it out"
            )
        snr_db = mean_snr_db(scenario)
        fec = scenario._fec
        on_samples = scenario._has_pulses
        batches = _fixed_batches(scenario, detector, bits, device)
    elif isinstance(scenario, Scenario):
        snr_db = require_number("snr_db", snr_db, *SNR_RANGE_DB)
        fec = scenario.fec
        on_samples = needs_of(detector, scenario).view == "samples"
        generator = sampling.stream(seed, "inspection", device=device)
        batches = _simulated_batches(scenario, detector, snr_db, bits, generator)
    else:
        raise InputError(
            f"scenario must be a Scenario or a FixedData, not {scenario!r:.60}"
        )

    inspection = _inspect_batches(batches, detector, snr_db, seed, on_samples, width)
    if isinstance(scenario, Scenario):
        inspection = replace(inspection, unseen_ber=_unseen_ber(inspection, scenario))
    if inspection.split is not None and isinstance(scenario, Scenario):
        notes = (*inspection.notes, *caveats(scenario, detector))
        inspection = replace(inspection, notes=notes)
    if fec is None:
        return inspection
    fec = copy.deepcopy(fec).to(device).eval()
    curve = decoder_curve(fec, sampling.stream(seed, "decoder", device=device))
    return replace(inspection, decoder_transfer=curve)


def _unseen_ber(inspection: Inspection, scenario: Scenario) -> np.ndarray:
    """Return what a sweep would allow for the bursts of a short code or a decoder."""
    iterations, bits = inspection.llr.shape
    unseen = np.zeros(iterations)
    if scenario.fec is not None:
        # Half the bits of each unseen lost block may be wrong.
        blocks = bits // inspection.packet.shape[2]
        has_no_errors = (inspection.llr > 0).all(1)
        unseen[has_no_errors] = error_free_bound(blocks) / 2
    if packets_can_fail_whole(scenario.system):
        assert inspection.packet_bits is not None
        unseen = unseen.clip(min=error_free_bound(len(inspection.packet_bits)))
    return unseen


def _fixed_batches(
    data: FixedData, detector: Detector, bits: int, device: torch.device
) -> Iterator[Batch]:
    """Yield the first pieces of some data, until they hold `bits` scored bits."""
    rehearse_on(data, detector, device)
    for index in pieces_with(data, bits):
        yield batch_of(data, index, detector, device)


def _simulated_batches(
    scenario: Scenario,
    detector: Detector,
    snr_db: float,
    bits: int,
    generator: torch.Generator,
) -> Iterator[Batch]:
    """Yield batches of new packets, until they hold `bits` scored bits."""
    system = scenario.system
    device = generator.device
    plan = Plan(scenario)

    packet_bits = plan.scored_users * plan.message_bits
    packet_pulses = system.users * system.symbols * system.frames_per_symbol
    llrs_per_bit = detector.iterations * packet_pulses // packet_bits
    most_bits = max(packet_bits, _MAX_VALUES // llrs_per_bit)
    require_integer("bits", bits, maximum=most_bits)
    packets = math.ceil(bits / packet_bits)

    rehearsed = Needs(values=rehearse_in(plan, detector, snr_db, device))
    needs = [needs_of(detector, scenario), rehearsed]
    block = usual_packets(plan, device)
    at_once = packets_at_once(scenario, plan, needs, device, block)
    for done in range(0, packets, at_once):
        drawn = simulate(scenario, min(at_once, packets - done), generator)
        yield simulated_batch(plan, detector, drawn, snr_db)


def _inspect_batches(
    batches: Iterable[Batch],
    detector: Detector,
    snr_db: float,
    seed: int,
    on_samples: bool,
    optimum_width: int,
) -> Inspection:
    """Run a detector on each batch, and gather its margins: LLRs times true bits."""
    scored: dict[str, list[np.ndarray]] = defaultdict(list)  # by field of `Inspection`
    exit_chart = ExitChart(detector, seed)
    splitter = Splitter(optimum_width)
    share_sums: dict[str, float] = defaultdict(float)
    worst: WorstPacket | None = None
    shown = Shown()
    packet_errors = []
    packet_bits = []
    packets_done = 0
    for batch in batches:
        splitter.look_at(batch)
        with listening() as heard:
            detection = detect_with_messages(batch)
        shown.add(heard, batch, len(detection.llr_by_iteration))

        margins = detection.llr_by_iteration * batch.message
        if margins.isnan().any():
            raise InputError(
                f"the detector gave NaN LLRs at {snr_db:g} dB, which is a fault in "
                "that detector"
            )
        is_scored = batch.is_scored()
        packet_errors.append((error_share(margins) * is_scored).sum((2, 3)).cpu())
        packet_bits.append(is_scored.sum((1, 2)).cpu())
        splitter.add(batch, detection.llr_by_iteration)
        worse = worse_of(worst, batch, margins)
        if worse is not worst:
            worst = worse
            splitter.keep(worst.index_in_batch)
        for name, by_packet in detection.shares.items():
            share_sums[name] += float(by_packet.sum())

        messages = message_margins(detection, batch, on_samples)
        for name, values in {"llr": margins, **messages}.items():
            scored[name].append(as_rows(batch.scored(values)))
        if "pulse_llr" in messages and "feedback" in messages:
            exit_chart.add(batch, messages, first_packet=packets_done)
        packets_done += len(batch.message)

    assert worst is not None
    arrays: dict[str, Any] = exit_chart.curves()
    for name, parts in scored.items():
        arrays[name] = np.concatenate(parts, axis=1)
    shares = {name: total / packets_done for name, total in share_sums.items()}
    bits = torch.cat(packet_bits)
    return Inspection(
        snr_db,
        packet=worst.margins,
        wrong_bits=worst.wrong_bits,
        shown=shown.arrays(),
        shown_as=shown.views,
        packet_errors=torch.cat(packet_errors, 1)[:, bits > 0].double().numpy(),
        packet_bits=bits[bits > 0].numpy(),
        split=splitter.split(),
        shares=shares or None,
        notes=(splitter.note(), *shown.notes),
        **arrays,
    )
