"""What a detector's LLRs look like from one iteration to the next."""

import copy
import inspect
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, require_integer, require_number
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch._support.snr import SNR_RANGE_DB
from thiruwb_torch.coding.base import Fec
from thiruwb_torch.detectors.base import Detector, detect, error_share
from thiruwb_torch.detectors.coded import CodedDetector
from thiruwb_torch.detectors.iterative import Loop
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.evaluation.sweep import default_block_packets, packets_at_once
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.link.pulses import per_bit
from thiruwb_torch.simulation.packets import Packets, simulate
from thiruwb_torch.simulation.scenario import Scenario, message_bits, needs_of, scored_users, with_decoder

# Every LLR is kept, so this bounds the memory.
_MAX_VALUES = 2**27
_SIZE_EDGES = np.concatenate([[0], np.geomspace(0.02, 200, 48)])
# Standard deviations of the Gaussian priors, whose information runs from 0 to over 0.999.
_PRIOR_SPREADS = (0, 0.5, 1, 1.5, 2, 2.5, 3, 3.6, 4.4, 5.5, 8)
_TRANSFER_BLOCKS = 2
# A decoder's curve is steepest where the information is near its rate.
_DECODER_SPREADS = (*np.arange(0, 4.01, 0.2).tolist(), 5, 6, 8)
_DECODER_BITS = 30_000


@dataclass(frozen=True)
class Inspection:
    """A detector's LLRs by iteration, from `inspect_llrs`.

    Each is multiplied by its true bit, so negative ones are wrong. With a code, Λ is that of the message bits. What a
    detector or a modulation does not have is None.

    Attributes:
        snr_db: The SNR that it was taken at.
        llr: Λ of the scored users, [iterations, bits].
        packet: Λ of all users in one packet, [iterations, users, symbols].
        pulse_llr: λ₁, [iterations, pulses].
        feedback: λ₂, [iterations, pulses].
        pulse_transfer: The pulse detector's curve in the EXIT chart, as [points, 2]: the information in λ₂, and in λ₁.
        symbol_transfer: The symbol detector's curve, in the same form.
        trajectory: The steps that the iterations really take between the two.
        decoder_transfer: With a code, [points, 2]: the information that the decoder is given about each code bit, and
            that in its extrinsic LLRs.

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

    def summary(self) -> dict[str, np.ndarray]:
        """The BER, mutual information and mean |Λ| after each iteration."""
        return {
            "ber": error_share(self.llr).mean(1),
            "mutual_information": np.array([mutual_information(margins) for margins in self.llr]),
            "mean_abs_llr": np.abs(self.llr).mean(1, dtype=float),
        }


@torch.no_grad()
def inspect_llrs(
    scenario: Scenario,
    detector: Detector,
    snr_db: float,
    *,
    bits: int = 100_000,
    seed: int = 0,
    device: str | torch.device = "auto",
) -> Inspection:
    """Run a detector on simulated packets, and keep its messages by iteration.

    Args:
        scenario: What to simulate.
        detector: The detector, of which a copy is run.
        snr_db: One SNR.
        bits: The least number of scored bits.
        seed: The seed of the packets.
        device: Where to compute. "auto" takes CUDA if it is present.

    Returns:
        Its LLRs, for `write_inspection`.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> inspection = uwb.inspect_llrs(uwb.Scenario(), uwb.MrcRake(), snr_db=8, bits=1000)
        >>> type(inspection).__name__
        'Inspection'
    """
    snr_db = require_number("snr_db", snr_db, *SNR_RANGE_DB)
    system, scored, device = scenario.system, scored_users(scenario), resolve_device(device)
    packet_bits = scored * message_bits(scenario)
    per_bit_values = detector.iterations * system.frames_per_symbol * system.users * system.symbols // packet_bits
    packets = -(-require_integer("bits", bits, maximum=_MAX_VALUES // per_bit_values) // packet_bits)
    block = packets_at_once(scenario, [needs_of(detector, scenario)], device, default_block_packets(scenario, device))
    detector = copy.deepcopy(detector).to(device).eval()
    generator = sampling.stream(require_integer("seed", seed, 0), "inspection", device=device)
    receiver, margins = with_decoder(scenario, detector, device), []
    transfers: list[np.ndarray] = []
    for done in range(0, packets, block):
        drawn = simulate(scenario, min(block, packets - done), generator)
        observation = drawn.observe(snr_db, receiver)
        margins.append(_margins(needs_of(detector, scenario), receiver, drawn, observation))
        if len(margins[-1]) > 1 and len(transfers) < _TRANSFER_BLOCKS:
            priors = sampling.stream(seed, "priors", done, device=device)
            transfers += _transfer_curves(detector, receiver, per_bit(drawn.bits), observation, priors)
    inspection = _assembled(snr_db, scored, margins, transfers)
    if scenario.fec is None:
        return inspection
    fec = copy.deepcopy(scenario.fec).to(device).eval()
    return replace(inspection, decoder_transfer=_decoder_curve(fec, sampling.stream(seed, "decoder", device=device)))


def _assembled(snr_db: float, scored: int, margins: list[list[np.ndarray]], transfers: list[np.ndarray]) -> Inspection:
    llr, *messages = (np.concatenate(parts, 1) for parts in zip(*margins, strict=True))
    if np.isnan(llr).any():
        raise InputError(f"the detector gave NaN LLRs at {snr_db:g} dB, which is a fault in that detector")
    of_scored = [values[:, :, :scored].reshape(len(llr), -1) for values in (llr, *messages)]
    if not messages:
        return Inspection(snr_db, of_scored[0], llr[:, 0])
    if not transfers or len(messages) < 2:
        return Inspection(snr_db, of_scored[0], llr[:, 0], *of_scored[1:])
    steps, information_in = [], 0.0
    for pulse_llr, feedback in zip(*messages, strict=True):
        information_out = mutual_information(pulse_llr)
        steps.append((information_in, information_out))
        information_in = mutual_information(feedback)
        steps.append((information_in, information_out))
    pulse_transfer, symbol_transfer = np.mean(transfers, 0)
    bit, pulse, feedback = of_scored
    return Inspection(snr_db, bit, llr[:, 0], pulse, feedback, pulse_transfer, symbol_transfer, np.array(steps))


def mutual_information(margins: np.ndarray) -> float:
    """Between a bit and its LLR, from the error rate at each |LLR|. It does not assume that the LLRs are calibrated."""
    from scipy import special

    count, wrong, _ = _by_size(margins)
    rate = wrong / count
    return float(1 - np.average(special.entr(rate) + special.entr(1 - rate), weights=count) / math.log(2))


def calibration(margins: np.ndarray, least_errors: int = 5) -> tuple[np.ndarray, np.ndarray]:
    """For bins of |LLR| with enough errors: the error rate that the LLRs claim, and the one observed."""
    count, wrong, claimed = _by_size(margins)
    return (claimed / count)[wrong >= least_errors], (wrong / count)[wrong >= least_errors]


def _by_size(margins: np.ndarray) -> list[np.ndarray]:
    """For each occupied bin of |LLR|: its count, its errors, and the errors that its LLRs predict."""
    margins = margins.ravel().astype(float)
    bins = np.searchsorted(_SIZE_EDGES, np.abs(margins))
    weights = (np.ones_like(margins), error_share(margins), np.exp(-np.logaddexp(0, np.abs(margins))))
    sums = [np.bincount(bins, values) for values in weights]
    return [values[sums[0] > 0] for values in sums]


def _margins(needs: Needs, receiver: Detector, packets: Packets, observation: Observation) -> list[np.ndarray]:
    """Return Λ, and λ₁ and λ₂ if the detector traces them, times the true bits, as [iterations, batch, users, …]."""
    (_, frames, _, symbols), inner = (
        observation.shape,
        getattr(receiver, "detector", receiver) if receiver._decodes else receiver,
    )
    can_trace = "trace" in inspect.signature(inner.forward).parameters and observation.collisions.pulses.values == 1
    result = detect(receiver, observation, **({"trace": True} if can_trace else {}))
    signed = [result.llr_by_iteration * packets.message]
    for messages in (result.pulse_llr_by_iteration, result.feedback_by_iteration):
        # A detector with one message for each bit has nothing to show but Λ.
        if (
            messages is None
            or observation.collisions.pulses.values > 1
            or (messages.shape[3] == symbols and needs.view != "samples")
        ):
            break
        by_bit = messages.unflatten(3, (symbols, -1))
        if by_bit.shape[4] > frames:
            # Of a bit's many chips, as many are kept as it has frames.
            by_bit = by_bit[..., torch.linspace(0, by_bit.shape[4] - 1, frames + 2)[1:-1].round().long()]
        signed.append((by_bit * packets.bits[..., None]).flatten(3))
    return [values.cpu().numpy() for values in signed]


def _transfer_curves(
    detector: Detector, receiver: Detector, bits: Tensor, observation: Observation, generator: torch.Generator
) -> list[np.ndarray]:
    """Return both detectors' answers to calibrated Gaussian LLRs, as [2, points, 2], if the detector gives its own."""
    noise = sampling.normal(generator, *observation.samples.shape)

    def information(llr: Tensor) -> float:
        return mutual_information((llr * bits).cpu().numpy())

    loop = Loop([], code=receiver.code if isinstance(receiver, CodedDetector) and receiver.in_loop else None)
    curves = []
    for spread in _PRIOR_SPREADS:
        prior = spread**2 / 2 * bits + spread * noise
        if (from_pulses := detector.pulse_llr(observation, prior)) is None:
            return []
        given, from_symbols = information(prior), loop.decide(prior).llr - prior
        curves.append([(given, information(from_pulses)), (information(from_symbols), given)])
    return [np.array(curves).transpose(1, 0, 2)]


def _decoder_curve(fec: Fec, generator: torch.Generator) -> np.ndarray:
    words = fec.encode(sampling.signs(generator, -(-_DECODER_BITS // fec.length), 1, fec.message_bits).float())
    noise, points = sampling.normal(generator, *words.shape), []
    for spread in _DECODER_SPREADS:
        given = spread**2 / 2 * words + spread * noise
        points.append([mutual_information((llr * words).cpu().numpy()) for llr in (given, fec(given)[1])])
    return np.array(points)
