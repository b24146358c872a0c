"""The benchmark's cases. Each is set up once, and then run for about a given number of seconds."""

import math
import statistics
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import thiruwb_torch as uwb
from eval.benchmarks import baseline
from eval.benchmarks.decoders import DECODERS
from eval.benchmarks.under_load import OwnSic
from tests.captures import air
from tests.hrp import air as frames
from thiruwb_torch._support.memory import reserve_scratch_memory


class Speed(NamedTuple):
    bits_per_second: float
    ber: float


class Mark(NamedTuple):
    """When a round of a sweep ended, and the bits that had been counted by then."""

    time: float
    bits: int


Run = Callable[[float], Speed]  # from a number of seconds
DEVICE = torch.device("cpu")
SNR_DB = 10
NOISE_VARIANCE = 0.1
EIGHT_POINTS = [0, 2, 4, 6, 8, 10, 12, 14]
SIC = uwb.TurboDetector(uwb.SoftCancellation())
EXACT = uwb.TurboDetector(uwb.Exact())
DEFAULT_DETECTORS: dict[str, uwb.Detector] = {
    "rake": uwb.MrcRake(),
    "gaussian": uwb.TurboDetector(uwb.GaussianApproximation(threshold_db=10)),
    "sic": SIC,
}
CHIP_SIC = {"chip_sic": uwb.TurboDetector(uwb.ChipCancellation(), damping=0.3)}
IMPAIRMENTS = [uwb.Impulsive(), uwb.Tone(), uwb.HiddenUsers()]
CROWDED: dict[str, Any] = {
    "users": 48,
    "chips_per_frame": 50,
    "symbols": 20,
    "interferer_db": 0,
    "fingers": 10,
    "score": "all",
    "fixed": False,
}
USERS_96: dict[str, Any] = CROWDED | {"users": 96}


class Unscreened(uwb.TurboDetector):
    """A turbo detector that is run on every symbol, as a learned one is: sweeps do not screen for a subclass."""


OWN_SIC = {"sic": uwb.TurboDetector(OwnSic())}


def scenario(
    model: int = 1,
    taps: int | None = None,
    fixed: bool = True,
    fingers: int = 25,
    score: str = "first",
    estimation: str = "known",
    impairments: Sequence[uwb.Impairment] = (),
    pulse: str = "sinc",
    **system: Any,
) -> uwb.Scenario:
    channel = uwb.Ieee3a(model, taps=taps)
    draws = max(100, system.get("users", 0))
    return uwb.Scenario(
        system=uwb.System(**system),
        channel=channel.fixed(draws) if fixed else channel,
        rake=uwb.Rake(fingers),
        score=score,
        estimation=estimation,
        impairments=impairments,
        pulse=pulse,
    )


def chip_by_chip() -> Run:
    # The baseline reads its channels from data/ beside its own file.
    folder = tempfile.TemporaryDirectory()
    (Path(folder.name) / "data").mkdir()
    np.save(Path(folder.name) / "data/cm1_taps.npy", uwb.Ieee3a(1).fixed(1000).responses.numpy())

    def on_one_core(seconds: float) -> Speed:
        # Like a sweep, it keeps its heap. Page faults could otherwise halve its speed.
        scratch_memory = reserve_scratch_memory()
        speed = Speed(*baseline.measure(seconds))
        del scratch_memory
        return speed

    def run(seconds: float) -> Speed:
        baseline.__file__ = str(Path(folder.name) / "baseline.py")
        # A copy on each core is faster and steadier than one copy that shares them all.
        cores = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            with ThreadPoolExecutor(cores) as pool:
                speeds = list(pool.map(on_one_core, [seconds] * cores))
        finally:
            torch.set_num_threads(cores)
        return Speed(sum(one.bits_per_second for one in speeds), statistics.mean(one.ber for one in speeds))

    return run


def sweep(
    snr_db: Sequence[float] = (SNR_DB,),
    detectors: Mapping[str, uwb.Detector] | None = None,
    compile: bool = False,
    **settings: Any,
) -> Run:
    """Time simulation and detection through `evaluate`. A bit counts once for each SNR point and detector."""
    setting = scenario(**settings)
    detectors = detectors or {"sic": SIC}
    bits_per_second = 20_000.0  # a first guess, which each run improves

    def run(seconds: float) -> Speed:
        nonlocal bits_per_second
        marks: list[Mark] = []
        # Enough for several rounds, of which the first is left out because it compiles.
        while len(marks) < 3 or marks[-1].time - marks[0].time < seconds / 2:
            marks = []
            stop = uwb.Stop(0, math.ceil(bits_per_second * seconds) + 1)
            results = uwb.evaluate(
                setting, detectors, snr_db, stop=stop, device=DEVICE, compile=compile, progress=partial(_mark, marks)
            )
            bits_per_second *= 2
        if results.timing["compiled"] != compile:
            raise RuntimeError("torch.compile did not work, so there is no compiled figure")
        bits_per_second = (marks[-1].bits - marks[0].bits) / (marks[-1].time - marks[0].time)
        last_detector = list(detectors)[-1]
        return Speed(bits_per_second * len(snr_db) * len(detectors), results.ber(last_detector, SNR_DB).value)

    return run


def impaired(cleaner: uwb.Cleaner | None) -> Run:
    detector = uwb.TurboDetector(uwb.ChipCancellation(cleaner=cleaner), 5, damping=0.3)
    settings: dict[str, Any] = CROWDED | {"users": 16, "impairments": IMPAIRMENTS}
    return sweep(detectors={"a": detector}, **settings)


def _mark(marks: list[Mark], finished: int, points: int, bits: int) -> None:
    marks.append(Mark(time.perf_counter(), bits))


def repeated(detect: Callable[[], Tensor], bits: Tensor) -> Run:
    """Time a detector on samples that are already there. All users' bits count, and the BER is that of user 0."""

    @torch.no_grad()
    def run(seconds: float) -> Speed:
        began = time.perf_counter()
        calls = 0
        while not calls or time.perf_counter() - began < seconds:
            llr = detect()
            calls += 1
            # An accelerator returns before it has finished.
            if llr.device.type != "cpu":
                torch.accelerator.synchronize()
        bits_per_second = calls * bits.numel() / (time.perf_counter() - began)
        is_wrong = llr.cpu() * bits < 0
        return Speed(bits_per_second, float(is_wrong[:, 0].float().mean()))

    return run


def received_packets(batch: int = 100, **system: Any) -> tuple[uwb.Link, Tensor, Tensor]:
    """Return the link, the bits and the received signal of some packets."""
    setting = scenario(**system)
    generator = torch.Generator().manual_seed(0)
    link = setting.system.draw_link(setting.channel, batch, generator)
    bits = link.random_bits(generator)
    return link, bits, link.transmit(bits) + link.random_noise(NOISE_VARIANCE, generator)


def alone(pulse_detector: uwb.PulseDetector, compile: bool = False) -> Run:
    """Time a turbo detector in the paper's scenario, without the simulation and the Rake."""
    link, bits, received = received_packets()
    seen = uwb.Rake(25)(received.to(DEVICE), link.to(DEVICE), NOISE_VARIANCE)
    detector = uwb.TurboDetector(pulse_detector)
    if compile:
        detector.compile(fullgraph=True, dynamic=False)
    with torch.no_grad():
        uwb.SoftCancellation().prepare(seen.collisions)

    def fresh() -> uwb.Observation:
        """Return a copy with only the collisions' powers cached, so that `exact` pays for its grouping every time."""
        collisions = replace(seen.collisions)
        collisions._cache.update(seen.collisions._cache)
        return replace(seen, collisions=collisions)

    return repeated(lambda: detector(fresh()).llr, bits)


def under_load(pulse_detector: uwb.PulseDetector) -> Run:
    """Time six iterations on `crowded`, without the work that the iterations share."""
    packets = uwb.simulate(scenario(**CROWDED), 4, torch.Generator(DEVICE).manual_seed(0))
    seen = packets.observe(SNR_DB)
    detector = uwb.TurboDetector(pulse_detector, 6, damping=0.3)
    return repeated(lambda: detector(seen).llr, packets.bits.cpu())


def sionna() -> Run:
    """Time Sionna's MMSE-PIC on the packets of `alone`, each symbol reduced to 5 × 5 by a QR decomposition."""
    from sionna.phy.mimo import MMSEPICDetector

    link, bits, received = received_packets()

    def by_symbol(chips: Tensor) -> Tensor:
        without_tail = chips[:, : link.symbols * link.frames_per_symbol * link.chips_per_frame]
        return without_tail.reshape(link.batch * link.symbols, -1)

    masks = torch.eye(link.users)[..., None]
    signatures = [by_symbol(replace(link, taps=link.taps * mask).transmit(torch.ones_like(bits))) for mask in masks]
    basis, matrix = torch.linalg.qr(torch.stack(signatures, -1))
    samples = (basis.mT @ by_symbol(received)[..., None])[..., 0].cfloat()
    matrix = matrix.cfloat()
    covariance = 2 * NOISE_VARIANCE * torch.eye(link.users, dtype=torch.complex64).expand_as(matrix)
    detector = MMSEPICDetector("bit", "app", 2, constellation_type="pam", num_bits_per_symbol=1, device="cpu")
    prior = torch.zeros(*samples.shape, 1)
    return repeated(lambda: -detector(samples, matrix, covariance, prior).view(link.batch, -1, link.users).mT, bits)


def k_best(of_sionna: bool) -> Run:
    """Time soft K-best of width 64 on 16 × 16 complex matrices with 16 BPSK users."""
    generator = torch.Generator().manual_seed(0)
    batch = 500
    size = 16
    matrix = torch.randn(batch, size, size, dtype=torch.complex64, generator=generator) / size**0.5
    bits = torch.randn(batch, size, 1, generator=generator).sign()
    noise = torch.randn(batch, size, 1, dtype=torch.complex64, generator=generator)
    noise_power = 0.4
    received = matrix @ bits.to(matrix.dtype) + noise_power**0.5 * noise
    if not of_sionna:
        ours = uwb.KBest(64)
        arguments = (received.to(DEVICE), matrix.to(DEVICE), noise_power / 2)
        return repeated(lambda: ours(uwb.Observation.from_matrix(*arguments)).llr, bits)

    from sionna.phy.mimo import KBestDetector

    theirs = KBestDetector("bit", size, 64, constellation_type="pam", num_bits_per_symbol=1, device="cpu")
    covariance = noise_power * torch.eye(size, dtype=torch.complex64).expand_as(matrix)
    return repeated(lambda: -theirs(received[..., 0], matrix, covariance), bits)


def decoding(name: str) -> Run:
    return repeated(*DECODERS[name](DEVICE))


def training_step() -> Run:
    """Time the simulation, the gradients and the optimiser's step of the shipped detector on `crowded`."""
    setting = scenario(**CROWDED)
    generator = torch.Generator(DEVICE).manual_seed(0)
    detector = uwb.load_detector()
    detector.to(DEVICE)
    optimizer = torch.optim.Adam(detector.parameters(), lr=0)
    ones = torch.ones(17, setting.system.users, setting.system.symbols)

    @torch.enable_grad()
    def step() -> Tensor:
        packets = uwb.simulate(setting, len(ones), generator)
        margin = detector(packets.observe(SNR_DB)).llr * packets.bits
        optimizer.zero_grad()
        torch.nn.functional.softplus(-margin).mean().backward()
        optimizer.step()
        return margin.detach()

    return repeated(step, ones)


def recorded(prepare: Callable[[Path, int], Callable[[], bool]], millions: int) -> Run:
    """Time a search of a recording on disk. Its samples count as bits, and the BER is 1 if anything in it is missed."""
    folder = tempfile.TemporaryDirectory()
    search = prepare(Path(folder.name), millions)

    def run(_: float, kept: object = folder) -> Speed:  # `kept` keeps the folder from being deleted
        began = time.perf_counter()
        found = search()
        return Speed(millions * 1e6 / (time.perf_counter() - began), 1.0 - found)

    return run


def frames_in(folder: Path, millions: int) -> Callable[[], bool]:
    """Write one frame in each million samples. Return a search for them by their code, which says if it found all."""
    sent = frames.made_frame(0)
    path = folder / "air.cfile"
    piece = np.pad(frames.on_air(sent, 2 * 10**5, 100).astype(np.complex64), (0, 8 * 10**5))
    with path.open("wb") as file:
        for seed in range(millions):
            (piece + frames.noise(len(piece), -10, seed)).astype(np.complex64).tofile(file)
    expected = [sent.psdu] * millions
    return lambda: [one.psdu for one in uwb.find_frames(path, frames.RATE, codes=sent.code, device=DEVICE)] == expected


def users_in(folder: Path, millions: int) -> Callable[[], bool]:
    """Write two users with pilots, and then noise. Return a search for them, which says if all bits were right."""
    made = air.on_air(uwb.Ieee4a(1, taps=20), powers_db=[0, 3])
    path = made.save(folder / "air.sigmf-meta", made.samples(20))
    with path.with_suffix(".sigmf-data").open("ab") as file:
        for seed in range(10 * millions):
            frames.noise(10**5, 70, seed).view(float).astype("<i2").tofile(file)
    return lambda: not any(made.errors(air.detect(path, {"sic": SIC}, device=DEVICE).llr["sic"]))


def gpu_blocks() -> dict[str, tuple[uwb.Scenario, Mapping[str, uwb.Detector], Sequence[float], bool]]:
    """Return the blocks whose traffic is counted: the scenario, detectors, SNR points, and whether it compiles."""
    estimated = uwb.suite()["estimated"]
    users_96 = uwb.suite()["users_96"]
    return {
        "the default sweep": (scenario(), DEFAULT_DETECTORS, EIGHT_POINTS, True),
        "SIC only": (scenario(), {"sic": SIC}, EIGHT_POINTS, True),
        "exact, 20 users, one point": (scenario(users=20), {"exact": EXACT}, [SNR_DB], False),
        "the suite's `users_96` case, `amp`, 12 iterations": (
            users_96.scenario,
            {"amp": uwb.Amp(12)},
            [users_96.snr_db],
            True,
        ),
        "the suite's `estimated` case, `amp`": (
            estimated.scenario,
            {"amp": uwb.Amp(estimated.iterations)},
            [estimated.snr_db],
            False,
        ),
    }


CASES: dict[str, Callable[[], Run]] = {
    "baseline": chip_by_chip,
    "one point": sweep,
    "one point compiled": partial(sweep, compile=True),
    "gaussian": partial(sweep, detectors={"gaussian": DEFAULT_DETECTORS["gaussian"]}),
    "one point anew": partial(sweep, fixed=False),
    "gaussian anew": partial(sweep, detectors={"gaussian": DEFAULT_DETECTORS["gaussian"]}, fixed=False),
    "exact": partial(sweep, detectors={"exact": EXACT}),
    "one point unscreened": partial(sweep, detectors={"sic": Unscreened(SIC.pulse_detector)}),
    "own sic": partial(sweep, detectors=OWN_SIC),
    "exact unscreened": partial(sweep, detectors={"exact": Unscreened(EXACT.pulse_detector)}),
    "sweep compiled": partial(sweep, EIGHT_POINTS, DEFAULT_DETECTORS, compile=True),
    "eight points": partial(sweep, EIGHT_POINTS),
    "eight points compiled": partial(sweep, EIGHT_POINTS, compile=True),
    "asynchronous": partial(sweep, guard=False, max_delay=1249),
    "sionna": sionna,
    "sic alone": partial(alone, uwb.SoftCancellation()),
    "sic alone compiled": partial(alone, uwb.SoftCancellation(), compile=True),
    "exact alone": partial(alone, uwb.Exact()),
    "crowded": lambda: sweep(detectors={"sic": uwb.TurboDetector(uwb.SoftCancellation(), 5)}, **CROWDED),
    "training step": training_step,
    **{name: partial(decoding, name) for name in DECODERS},
    "lmmse": partial(sweep, detectors={"lmmse": uwb.Lmmse()}),
    "lmmse asynchronous": partial(sweep, detectors={"lmmse": uwb.Lmmse()}, guard=False, max_delay=1249),
    "crowded sic alone": partial(under_load, uwb.SoftCancellation()),
    "crowded chip_sic alone": partial(under_load, uwb.ChipCancellation()),
    "crowded chip_sic": lambda: sweep(detectors={"chip_sic": uwb.TurboDetector(uwb.ChipCancellation(), 5)}, **CROWDED),
    "crowded sic 6": lambda: sweep(detectors={"sic": uwb.TurboDetector(uwb.SoftCancellation(), 6)}, **CROWDED),
    "crowded amp 6": lambda: sweep(detectors={"amp": uwb.Amp(6)}, **CROWDED),
    "crowded learned_amp 6": lambda: sweep(
        detectors={"learned_amp": uwb.load_detector("learned_amp", detector=uwb.LearnedAmp(6))}, **CROWDED
    ),
    "96 users amp": lambda: sweep(detectors={"amp": uwb.Amp(12)}, **USERS_96),
    "96 users search": lambda: sweep(detectors={"search": uwb.Search()}, **USERS_96),
    "k_best": partial(k_best, of_sionna=False),
    "k_best sionna": partial(k_best, of_sionna=True),
    "all scored": partial(sweep, score="all"),
    "all scored, eight points": partial(sweep, EIGHT_POINTS, score="all"),
    "chips": partial(sweep, detectors=CHIP_SIC, score="all"),
    "chips, eight points": partial(sweep, EIGHT_POINTS, CHIP_SIC, score="all"),
    "all estimated": partial(sweep, score="all", pilots=8, estimation="turbo"),
    "all estimated, eight points": partial(sweep, EIGHT_POINTS, score="all", pilots=8, estimation="turbo"),
    "chips impaired": partial(sweep, detectors=CHIP_SIC, score="all", impairments=IMPAIRMENTS[:2]),
    "all scored, impaired": partial(sweep, score="all", impairments=IMPAIRMENTS[:2]),
    "16 users chip_sic": partial(impaired, None),
    "16 users chip_robust": partial(impaired, uwb.Robust()),
    "16 users chip_learned": lambda: impaired(uwb.load_detector("chip_learned").pulse_detector.cleaner),
    "own sic, 8 antennas": partial(sweep, detectors=OWN_SIC, antennas=8),
    "own sic, doublets": partial(sweep, detectors=OWN_SIC, pulse="doublet", samples_per_chip=8, timing="continuous"),
    "crowded amp, 8 antennas": lambda: sweep(detectors={"amp": uwb.Amp(6)}, antennas=8, **CROWDED),
    "chips, 8 antennas": partial(sweep, detectors=CHIP_SIC, score="all", antennas=8),
    "estimation, 8 antennas": partial(sweep, pilots=8, estimation="turbo", antennas=8),
    "2000 symbols": partial(sweep, symbols=2000),
    "pilots": partial(sweep, pilots=8, estimation="pilots"),
    "turbo estimation": partial(sweep, pilots=8, estimation="turbo"),
    "turbo estimation, 2000 symbols": partial(sweep, pilots=8, estimation="turbo", symbols=2000),
    **{f"frames in {n} M samples": partial(recorded, frames_in, n) for n in (2, 20)},
    **{f"users in {n} M samples": partial(recorded, users_in, n) for n in (1, 10)},
    "400 taps": partial(sweep, taps=400, fingers=250, chips_per_frame=2500),
    **{f"{n} users": partial(sweep, users=n, chips_per_frame=50 * n, score="all") for n in (5, 20, 50, 200)},
    "sweep cm1 fixed": partial(sweep, EIGHT_POINTS, DEFAULT_DETECTORS, model=1, fixed=True),
    "sweep cm1 anew": partial(sweep, EIGHT_POINTS, DEFAULT_DETECTORS, model=1, fixed=False),
    "sweep cm4 fixed": partial(sweep, EIGHT_POINTS, DEFAULT_DETECTORS, model=4, fixed=True),
    "sweep cm4 anew": partial(sweep, EIGHT_POINTS, DEFAULT_DETECTORS, model=4, fixed=False),
    "sic cm1 fixed": partial(sweep, EIGHT_POINTS, model=1, fixed=True),
    "sic cm1 anew": partial(sweep, EIGHT_POINTS, model=1, fixed=False),
    "sic cm4 fixed": partial(sweep, EIGHT_POINTS, model=4, fixed=True),
    "sic cm4 anew": partial(sweep, EIGHT_POINTS, model=4, fixed=False),
}
