"""Small links and plain reference calculations that several test files share."""

import csv
import json
import math
from pathlib import Path

import torch

import thiruwb_torch as uwb

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
VECTORS = sorted(path.stem for path in (DATA / "vectors").glob("*.json"))
# Statistical tests allow this many standard errors: 7 in a million by chance.
SIGMAS = 4.5

PULSE_DETECTORS = {
    "exact": uwb.Exact,
    "threshold": lambda: uwb.GaussianApproximation(threshold_db=0),
    "strongest": lambda: uwb.GaussianApproximation(strongest=1),
    "hybrid": lambda: uwb.Hybrid(strongest=1),
    "sic": uwb.SoftCancellation,
    "sic_true": lambda: uwb.SoftCancellation(true_variance=True),
}
TIMINGS = {
    "guard": {"chips_per_frame": 9},
    "inter_frame": {"chips_per_frame": 5, "guard": False},
    "delays": {"chips_per_frame": 9, "max_delay": 20},
    "cdma": {"chips_per_frame": 1, "guard": False, "users": 2},
}


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def q_function(x):
    return math.erfc(x / math.sqrt(2)) / 2


def turbo(name="sic", iterations=2, **options):
    return uwb.TurboDetector(PULSE_DETECTORS[name](), iterations, **options)


def load_vector(name):
    """The raw case, its link and its observation, with a batch axis added."""
    case = json.loads((DATA / "vectors" / f"{name}.json").read_text())
    link = uwb.Link(
        as_batch(case["taps"]),
        torch.tensor([case["hops"]]),
        torch.tensor([case["polarity"]]),
        case["frames_per_symbol"],
        case["chips_per_frame"],
        torch.tensor([case["delays"]]),
    )
    rake = uwb.Rake(case["fingers"], case["select"])
    return case, link, rake(as_batch(case["received"]), link, case["noise_variance"])


def as_batch(values):
    if isinstance(values, dict):
        return torch.complex(as_batch(values["real"]), as_batch(values["imag"]))
    return torch.tensor([values], dtype=torch.float64)


def random_channel(taps=4, complex_taps=False, seed=1, draws=30):
    dtype = torch.complex64 if complex_taps else torch.float32
    return uwb.ChannelSet(torch.randn(draws, taps, generator=seeded(seed), dtype=dtype))


def small_system(timing="guard", **settings):
    return uwb.System(
        **{"users": 3, "frames_per_symbol": 2, "symbols": 3, "interferer_db": 3, **TIMINGS[timing], **settings}
    )


def small_link(timing="guard", complex_taps=False, batch=2, seed=0, noise_variance=0.2, **settings):
    """A double-precision link, its bits and what is received."""
    generator = seeded(seed)
    link = small_system(timing, **settings).draw_link(random_channel(4, complex_taps), batch, generator)
    link = with_taps(link, link.taps.to(torch.complex128 if complex_taps else torch.float64))
    bits = link.random_bits(generator)
    return link, bits, link.transmit(bits) + link.random_noise(noise_variance, generator)


def with_taps(link, taps):
    return uwb.Link(taps, link.hops, link.polarity, link.frames_per_symbol, link.chips_per_frame, link.delays)


def pulse_matrix(link, packet, taps=None):
    """[chips, users, pulses]: each pulse's response at its place, written out loop by loop."""
    taps = link.taps if taps is None else taps
    matrix = torch.zeros(link.chips, *link.hops.shape[1:], dtype=taps.dtype)
    for user in range(link.users):
        for frame in range(link.hops.shape[2]):
            start = int(link.delays[packet, user] + frame * link.chips_per_frame + link.hops[packet, user, frame])
            matrix[start : start + taps.shape[2], user, frame] = taps[packet, user]
    return matrix


def bit_matrix(link, packet):
    """[chips, users * symbols]: the signature of each bit."""
    spread = pulse_matrix(link, packet) * link.polarity[packet].double() / math.sqrt(link.frames_per_symbol)
    return spread.unflatten(2, (link.symbols, -1)).sum(-1).flatten(1)


def real_rows(values):
    return torch.cat([values.real, values.imag]) if values.is_complex() else values


def small_scenario(timing="guard", complex_taps=False, score="first", estimation_error_db=None, **settings):
    return uwb.Scenario(
        system=small_system(timing, **settings),
        channel=random_channel(4, complex_taps),
        rake=uwb.Rake(3),
        score=score,
        estimation_error_db=estimation_error_db,
    )


def flat_scenario(score="first", **settings):
    system = uwb.System(**{"interferer_db": 0, **settings})
    return uwb.Scenario(system=system, channel=uwb.FlatChannel(), rake=uwb.Rake(), score=score)


def budget(bits):
    return uwb.Stop(precision=0, max_bits=bits)


def counts(results):
    return {(row.detector, row.iteration, row.snr_db): (row.bits, row.errors) for row in results.rows if row.bits}


def standard_error(row):
    return (row.ber_high - row.ber_low) / (2 * 1.96)


def read_csv(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def read_events(folder):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    return EventAccumulator(str(folder), {"histograms": 0, "images": 0, "scalars": 0}).Reload()


def watching(folder):
    """A function that returns a tag's steps, as a TensorBoard that keeps running with its Python loader has them."""
    from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

    loader = EventAccumulator(str(folder), tensor_size_guidance={"scalars": 0})
    return lambda tag: [event.step for event in loader.Reload().Tensors(tag)]


def traced_graphs(monkeypatch):
    """Let compile=True run its graphs as they are traced, and return a list that gains each one."""
    graphs = []

    def generate_code(graph, inputs, options):
        graphs.append(graph)
        return graph.forward

    monkeypatch.setattr("thiruwb_torch._kernels.compiling.generate_code", generate_code)
    return graphs
