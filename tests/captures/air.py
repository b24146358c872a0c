"""Recordings made sample by sample in NumPy, with none of the toolkit's signal code.

The studies and the benchmark use them too.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import thiruwb_torch as uwb
from thiruwb_torch.recordings.captures.detect import CaptureDetection
from thiruwb_torch.recordings.captures.pilots.acquire import Search
from thiruwb_torch.recordings.captures.pilots.detect import detect_from_pilots

CHIP_NS = 2.0
LEAD = 8  # chips by which the interpolated response begins before its first tap


@dataclass
class Air:
    """One packet on the air, as the parts from which its samples are put together."""

    link: uwb.Link  # in chips
    bits: torch.Tensor
    pilots: int
    per_chip: int
    starts: np.ndarray  # in chips
    responses: np.ndarray  # at the sample rate, from LEAD chips before each start's whole sample
    signals: np.ndarray  # [users, samples], without their carrier offsets
    offsets_khz: np.ndarray
    noise: np.ndarray

    def carrier(self, user: int) -> np.ndarray | float:
        time_ms = np.arange(len(self.noise)) * CHIP_NS / self.per_chip * 1e-6
        return np.exp(2j * np.pi * self.offsets_khz[user] * time_ms) if self.offsets_khz[user] else 1.0

    def samples(self, snr_db: float) -> np.ndarray:
        total = sum(signal * self.carrier(user) for user, signal in enumerate(self.signals))
        return total + 10 ** (-snr_db / 20) * self.noise

    def save(self, path: Path, samples: np.ndarray, **extra: Any) -> Path:
        """Write a capture, as .npz or SigMF, that tells nothing but the codes, the pilots and the true bits."""
        link = self.link
        content: dict[str, Any] = {"hops": link.hops[0], "polarity": link.polarity[0], "bits": self.bits[0]}
        content |= {"frames_per_symbol": link.frames_per_symbol, "chips_per_frame": link.chips_per_frame}
        content |= {"pilots": self.bits[0, :, : self.pilots], **extra}
        if path.suffix == ".npz":
            np.savez(path, received=samples, samples_per_chip=self.per_chip, **content)
            return path
        parts = samples.view(float)
        np.round(parts * (30000 / np.abs(parts).max())).astype("<i2").tofile(path.with_suffix(".sigmf-data"))
        fields = {
            "core:datatype": "ci16_le",
            "core:sample_rate": 1e9 * self.per_chip / CHIP_NS,
            "core:version": "1.0.0",
        }
        path.write_text(json.dumps({"global": fields, "captures": [{"core:sample_start": 0}], "annotations": []}))
        np.savez(path.with_suffix(".npz"), **content)
        return path

    def told(self, detector: uwb.Detector, snr_db: float, user: int) -> torch.Tensor:
        """Return a user's LLRs from a receiver that is told every start and response.

        No user has a carrier offset, and the noise is as that user sees it once its carrier phase is removed.
        """
        link = self.link
        per_chip = self.per_chip
        delays = torch.tensor(np.floor(self.starts * per_chip).astype(int) - LEAD * per_chip)[None]
        taps = torch.tensor(self.responses)[None]
        link = replace(
            link, taps=taps, hops=link.hops * per_chip, chips_per_frame=link.chips_per_frame * per_chip, delays=delays
        )
        received = self.signals.sum(0) + 10 ** (-snr_db / 20) * self.noise / self.carrier(user)
        observation = uwb.Rake()(torch.tensor(received)[None], link, 10 ** (-snr_db / 10))
        return detector(observation).llr[0, user, self.pilots :]

    def errors(self, llr: torch.Tensor) -> list[int]:
        return (llr * self.bits[..., self.pilots :] <= 0).sum(2)[0].tolist()


def on_air(
    channel: uwb.Channel,
    seed: int = 0,
    *,
    powers_db: Sequence[float] = (0, 3, 6),
    per_chip: int = 1,
    pilots: int = 8,
    spread: int = 3000,
    most_khz: float = 200,
    bits: torch.Tensor | None = None,
    **settings: Any,
) -> Air:
    """Draw a packet in which each user has its own start, carrier offset and phase.

    The starts lie between samples if there are several samples a chip. `settings` go to the `System`.
    """
    generator = torch.Generator().manual_seed(seed)
    rng = np.random.default_rng(seed)
    users = len(powers_db)
    settings = {"symbols": 60, "chips_per_frame": 100, "guard": False, **settings}
    link = uwb.System(users=users, **settings).draw_link(channel, 1, generator)
    bits = link.random_bits(generator) if bits is None else bits
    starts = LEAD + rng.uniform(0, spread, users)
    starts = starts if per_chip > 1 else np.floor(starts)
    taps = link.taps[0].numpy()
    frames = link.hops.shape[2]
    length = (frames * link.chips_per_frame + spread + taps.shape[1] + 3 * LEAD) * per_chip
    is_complex = np.iscomplexobj(taps)
    dtype: type = complex if is_complex else float
    signals = np.zeros((users, length), dtype)
    responses = []
    for user, start in enumerate(starts * per_chip):
        lag = (np.arange((taps.shape[1] + 2 * LEAD) * per_chip) - start % 1) / per_chip - LEAD
        lag = lag[:, None] - np.arange(taps.shape[1])
        window = np.cos(np.pi / 2 * np.clip(lag / LEAD, -1, 1)) ** 2
        response = (np.sinc(lag) * window) @ taps[user]
        response = response * 10 ** (powers_db[user] / 20) / np.linalg.norm(response)
        phase = np.exp(2j * np.pi * rng.random()) if is_complex else rng.choice([-1, 1])
        responses.append(response * phase)
        chips = np.arange(frames) * link.chips_per_frame + link.hops[0, user].numpy() - LEAD
        signs = link.polarity[0, user].numpy() * bits[0, user].numpy().repeat(link.frames_per_symbol)
        for at, sign in zip(int(start) + chips * per_chip, signs / np.sqrt(link.frames_per_symbol), strict=True):
            signals[user, at : at + len(response)] += sign * responses[-1]
    noise = rng.standard_normal(2 * length if is_complex else length).view(dtype)
    offsets = rng.uniform(-most_khz, most_khz, users) if is_complex else np.zeros(users)
    return Air(link, bits, pilots, per_chip, starts, np.array(responses), signals, offsets, noise)


def detect(
    path: Path,
    detectors: Mapping[str, uwb.Detector],
    search: Search | None = None,
    rake: uwb.Rake | None = None,
    device: str | torch.device = "cpu",
    **options: Any,
) -> CaptureDetection:
    capture = uwb.load_capture(path)
    return detect_from_pilots(
        search or Search(), capture, detectors, rake or uwb.Rake(), torch.device(device), **options
    )


def errors_against_told(channel: uwb.Channel, folder: Path, seed: int, symbols: int, snr_db: float) -> list[int]:
    """Return the bits of the three weakest of five users, and three counts of their errors.

    The counts are of a receiver that works from pilots, one that is told everything, and the latter at 0.5 dB less.
    """
    air = on_air(
        channel, seed, powers_db=(0, 0.2, 0.4, 10, 20), per_chip=2, symbols=symbols, chips_per_frame=250, spread=20_000
    )
    detector = uwb.TurboDetector(uwb.SoftCancellation(), 3)
    data = air.bits[0, :3, air.pilots :]
    capture = air.save(folder / "air.sigmf-meta", air.samples(snr_db))
    llrs = [detect(capture, {"sic": detector}).llr["sic"][0, :3]]
    for level in (snr_db, snr_db - 0.5):
        llrs.append(torch.stack([air.told(detector, level, user) for user in range(3)]))
    errors = [int((llr * data <= 0).sum()) for llr in llrs]
    return [data.numel(), *errors]
