"""The benchmark's cases. Each is set up once, and then run for about a given number of seconds."""

import math
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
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
from tests.captures import air
from tests.hrp import air as frames


class Speed(NamedTuple):
    bits_per_second: float
    ber: float


Run = Callable[[float], Speed]
DEVICE = torch.device("cpu")
SNR_DB, NOISE_VARIANCE = 10, 0.1
EIGHT_POINTS = [0, 2, 4, 6, 8, 10, 12, 14]
SIC, EXACT = uwb.TurboDetector(uwb.SoftCancellation()), uwb.TurboDetector(uwb.Exact())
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


class Unscreened(uwb.TurboDetector):
    """A sweep cannot know what a subclass does, so it detects all its symbols, as it does with learned values."""


class OwnSic(uwb.PulseDetector):
    """SIC as a user would write it, from public names alone."""

    separable = True

    def forward(self, seen: uwb.Observation, prior: Tensor) -> Tensor:
        soft_bits = torch.tanh(prior / 2)
        residual = seen.samples - seen.collisions.interference(soft_bits)
        return 2 * seen.amplitude * residual / (seen.noise_variance + seen.collisions.power(1 - soft_bits**2))


def scenario(
    model: int = 1,
    taps: int | None = None,
    fixed: bool = True,
    fingers: int = 25,
    score: str = "first",
    estimation: str = "known",
    impairments: Sequence[uwb.Impairment] = (),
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
    )


def chip_by_chip() -> Run:
    # The baseline reads its channels from data/ beside its own file.
    folder = tempfile.TemporaryDirectory()
    (Path(folder.name) / "data").mkdir()
    np.save(Path(folder.name) / "data/cm1_taps.npy", uwb.Ieee3a(1).fixed(1000).responses.numpy())

    def run(seconds: float) -> Speed:
        baseline.__file__ = str(Path(folder.name) / "baseline.py")
        return Speed(*baseline.measure(seconds))

    return run


def sweep(
    snr_db: Sequence[float] = (SNR_DB,),
    detectors: Mapping[str, uwb.Detector] | None = None,
    compile: bool = False,
    **settings: Any,
) -> Run:
    """Simulation and detection through `evaluate`. A bit counts once for each SNR point and detector."""
    setting, detectors = scenario(**settings), detectors or {"sic": SIC}
    bits_per_second = 20_000.0

    def run(seconds: float) -> Speed:
        nonlocal bits_per_second
        marks: list[tuple[float, int]] = []
        # Enough for several rounds, of which the first is left out because it compiles.
        while len(marks) < 3 or marks[-1][0] - marks[0][0] < seconds / 2:
            stop, marks = uwb.Stop(0, math.ceil(bits_per_second * seconds) + 1), []
            results = uwb.evaluate(
                setting, detectors, snr_db, stop=stop, device=DEVICE, compile=compile, progress=partial(_mark, marks)
            )
            bits_per_second *= 2
        if results.timing["compiled"] != compile:
            raise RuntimeError("torch.compile did not work, so there is no compiled figure")
        bits_per_second = (marks[-1][1] - marks[0][1]) / (marks[-1][0] - marks[0][0])
        return Speed(bits_per_second * len(snr_db) * len(detectors), results.ber(list(detectors)[-1], SNR_DB).value)

    return run


def impaired(cleaner: uwb.Cleaner | None) -> Run:
    detector = uwb.TurboDetector(uwb.ChipCancellation(cleaner=cleaner), 5, damping=0.3)
    return sweep((SNR_DB,), {"a": detector}, False, impairments=IMPAIRMENTS, **CROWDED | {"users": 16})


def _mark(marks: list[tuple[float, int]], finished: int, points: int, bits: int) -> None:
    marks.append((time.perf_counter(), bits))


def repeated(detect: Callable[[], Tensor], bits: Tensor) -> Run:
    """A detector on samples that are already there. All users' bits count, and the BER is that of user 0."""

    @torch.no_grad()
    def run(seconds: float) -> Speed:
        began, calls = time.perf_counter(), 0
        while not calls or time.perf_counter() - began < seconds:
            llr, calls = detect(), calls + 1
            # An accelerator returns before it has finished.
            if llr.device.type != "cpu":
                torch.accelerator.synchronize()
        return Speed(
            calls * bits.numel() / (time.perf_counter() - began), float((llr.cpu() * bits < 0)[:, 0].float().mean())
        )

    return run


def received_packets(batch: int = 100, **system: Any) -> tuple[uwb.Link, Tensor, Tensor]:
    setting, generator = scenario(**system), torch.Generator().manual_seed(0)
    link = setting.system.draw_link(setting.channel, batch, generator)
    bits = link.random_bits(generator)
    return link, bits, link.transmit(bits) + link.random_noise(NOISE_VARIANCE, generator)


def alone(pulse_detector: uwb.PulseDetector, compile: bool = False) -> Run:
    link, bits, received = received_packets()
    seen = uwb.Rake(25)(received.to(DEVICE), link.to(DEVICE), NOISE_VARIANCE)
    detector = uwb.TurboDetector(pulse_detector)
    if compile:
        detector.compile(fullgraph=True, dynamic=False)
    with torch.no_grad():
        uwb.SoftCancellation().prepare(seen.collisions)

    def fresh() -> uwb.Observation:
        """The copy has only the powers worked out, so the exact detector pays for its grouping every time."""
        collisions = replace(seen.collisions)
        collisions._cache.update(seen.collisions._cache)
        return replace(seen, collisions=collisions)

    return repeated(lambda: detector(fresh()).llr, bits)


def under_load(pulse_detector: uwb.PulseDetector) -> Run:
    """Six iterations on `crowded`, without the work that the iterations share."""
    packets = uwb.simulate(scenario(**CROWDED), 4, torch.Generator(DEVICE).manual_seed(0))
    seen, detector = packets.observe(SNR_DB), uwb.TurboDetector(pulse_detector, 6, damping=0.3)
    return repeated(lambda: detector(seen).llr, packets.bits.cpu())


def sionna() -> Run:
    """The same packets, with each symbol's chips reduced to an equivalent 5 × 5 system by a QR decomposition."""
    from sionna.phy.mimo import MMSEPICDetector

    link, bits, received = received_packets()

    def by_symbol(chips: Tensor) -> Tensor:
        return chips[:, : link.symbols * link.frames_per_symbol * link.chips_per_frame].reshape(
            link.batch * link.symbols, -1
        )

    masks = torch.eye(link.users)[..., None]
    signatures = [by_symbol(replace(link, taps=link.taps * mask).transmit(torch.ones_like(bits))) for mask in masks]
    basis, matrix = torch.linalg.qr(torch.stack(signatures, -1))
    samples, matrix = (basis.mT @ by_symbol(received)[..., None])[..., 0].cfloat(), matrix.cfloat()
    covariance = 2 * NOISE_VARIANCE * torch.eye(link.users, dtype=torch.complex64).expand_as(matrix)
    detector = MMSEPICDetector("bit", "app", 2, constellation_type="pam", num_bits_per_symbol=1, device="cpu")
    prior = torch.zeros(*samples.shape, 1)
    return repeated(lambda: -detector(samples, matrix, covariance, prior).view(link.batch, -1, link.users).mT, bits)


def decoding(name: str) -> Run:
    return repeated(*DECODERS[name](DEVICE))


def training_step() -> Run:
    setting, generator, detector = scenario(**CROWDED), torch.Generator(DEVICE).manual_seed(0), uwb.load_detector()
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
    """A recording on disk. Its samples count as bits, and the BER is 1 if anything in it is missed."""
    folder = tempfile.TemporaryDirectory()
    search = prepare(Path(folder.name), millions)

    def run(_: float, kept: object = folder) -> Speed:
        began, found = time.perf_counter(), search()
        return Speed(millions * 1e6 / (time.perf_counter() - began), 1.0 - found)

    return run


def frames_in(folder: Path, millions: int) -> Callable[[], bool]:
    """One frame in each million samples, searched for with its code."""
    sent, path = frames.made_frame(0), folder / "air.cfile"
    piece = np.pad(frames.on_air(sent, 2 * 10**5, 100).astype(np.complex64), (0, 8 * 10**5))
    with path.open("wb") as file:
        for seed in range(millions):
            (piece + frames.noise(len(piece), -10, seed)).astype(np.complex64).tofile(file)
    expected = [sent.psdu] * millions
    return lambda: [one.psdu for one in uwb.find_frames(path, frames.RATE, codes=sent.code, device=DEVICE)] == expected


def users_in(folder: Path, millions: int) -> Callable[[], bool]:
    """Two users with pilots, and then noise."""
    made = air.on_air(uwb.Ieee4a(1, taps=20), powers_db=[0, 3])
    path = made.save(folder / "air.sigmf-meta", made.samples(20))
    with path.with_suffix(".sigmf-data").open("ab") as file:
        for seed in range(10 * millions):
            frames.noise(10**5, 70, seed).view(float).astype("<i2").tofile(file)
    return lambda: not any(made.errors(air.detect(path, {"sic": SIC}, device=DEVICE).llr["sic"]))


def gpu_blocks() -> dict[str, tuple[uwb.Scenario, Mapping[str, uwb.Detector], Sequence[float], bool]]:
    """Scenario, detectors, SNR points, and whether it compiles whole."""
    return {
        "the default sweep": (scenario(), DEFAULT_DETECTORS, EIGHT_POINTS, True),
        "SIC only": (scenario(), {"sic": SIC}, EIGHT_POINTS, True),
        "exact, 20 users, one point": (scenario(users=20), {"exact": EXACT}, [SNR_DB], False),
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
    "own sic": partial(sweep, detectors={"sic": uwb.TurboDetector(OwnSic())}),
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
    **{
        name + suffix: partial(sweep, points, detectors, False, score="all", **settings)
        for name, detectors, settings in (
            ("all scored", None, {}),
            ("chips", CHIP_SIC, {}),
            ("all estimated", None, {"pilots": 8, "estimation": "turbo"}),
        )
        for suffix, points in (("", [SNR_DB]), (", eight points", EIGHT_POINTS))
    },
    "chips impaired": partial(sweep, detectors=CHIP_SIC, score="all", impairments=IMPAIRMENTS[:2]),
    "all scored, impaired": partial(sweep, score="all", impairments=IMPAIRMENTS[:2]),
    "16 users chip_sic": partial(impaired, None),
    "16 users chip_robust": partial(impaired, uwb.Robust()),
    "16 users chip_learned": lambda: impaired(uwb.load_detector("chip_learned").pulse_detector.cleaner),
    "2000 symbols": partial(sweep, symbols=2000),
    "pilots": partial(sweep, pilots=8, estimation="pilots"),
    "turbo estimation": partial(sweep, pilots=8, estimation="turbo"),
    "turbo estimation, 2000 symbols": partial(sweep, pilots=8, estimation="turbo", symbols=2000),
    **{f"frames in {n} M samples": partial(recorded, frames_in, n) for n in (2, 20)},
    **{f"users in {n} M samples": partial(recorded, users_in, n) for n in (1, 10)},
    "400 taps": partial(sweep, taps=400, fingers=250, chips_per_frame=2500),
    **{f"{n} users": partial(sweep, users=n, chips_per_frame=50 * n, score="all") for n in (5, 20, 50, 200)},
    **{
        f"{name} cm{model} {'fixed' if fixed else 'anew'}": partial(
            sweep, EIGHT_POINTS, detectors, model=model, fixed=fixed
        )
        for name, detectors in (("sweep", DEFAULT_DETECTORS), ("sic", None))
        for model in (1, 4)
        for fixed in (True, False)
    },
}
