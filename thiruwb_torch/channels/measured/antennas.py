"""A file's antenna axis: which responses make one draw, and keeping them in step."""

import math
from dataclasses import dataclass, replace

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.measured.resample import at_chip_rate
from thiruwb_torch.channels.measured.response import Antenna, Reading, Response


def with_antenna_axis(reading: Reading, shape: tuple[int, ...], place: str) -> Reading:
    """Return the reading of one array, with any antenna axis counted from 0."""
    axis = reading.antenna_axis
    if axis is None:
        return reading
    if len(shape) < 2 or not -len(shape) <= axis < len(shape):
        raise InputError(
            f"antenna_axis={axis} does not fit {place}, of shape {list(shape)}; it "
            "must name an axis beside that of the delays, counting from 0"
        )
    return replace(reading, antenna_axis=axis % len(shape))


def antennas_of_lines(shape: tuple[int, ...], delay_axis: int, place: str, reading: Reading) -> list[Antenna | None]:
    """Return the draw and the antenna of each of an array's `lines_along`."""
    axis = reading.antenna_axis
    others = [1 if one == delay_axis else length for one, length in enumerate(shape)]
    if axis is None:
        return [None] * math.prod(others)
    if axis == delay_axis:
        raise InputError(
            f"axis {axis} of {place} cannot hold both the delays and the antennas; "
            "check channel.antenna_axis and channel.delay_axis"
        )
    reading.notes.append(
        f"took axis {axis} of {list(shape)} as the antennas, and aligned those of a "
        "response together (channel.antenna_axis)"
    )
    indices = np.indices(others)
    others[axis] = 1
    # Clipping takes every antenna to the number of its draw.
    draws = np.ravel_multi_index(tuple(indices), others, mode="clip")
    pairs = zip(draws.ravel().tolist(), indices[axis].ravel().tolist(), strict=True)
    return [Antenna(f"{place}, draw {draw + 1}", number, shape[axis]) for draw, number in pairs]


def require_as_many_antennas(responses: list[Response]) -> None:
    """Refuse arrays whose antenna axes differ in length."""
    examples = {one.antenna.antennas: one.place for one in responses if one.antenna}
    if len(examples) > 1:
        found = " and ".join(f"{count} in {place}" for count, place in examples.items())
        raise InputError(f"the number of antennas is {found}; check channel.antenna_axis, or read those arrays apart")


def require_one_clock(as_read: list[Response], sampled: list[Response]) -> None:
    """Refuse a draw whose antennas were sampled at different times. Rays may differ.

    `sampled` are the same responses, with even times replaced by their period.
    """
    records = {one.antenna.draw for one in sampled if one.antenna and (one.times_ns is None or one.even_step_ns)}
    for place, antennas in _by_draw(as_read).items():
        if place in records and not _share_their_times(antennas):
            raise InputError(
                f"{place}: its antennas are sampled at different times or frequencies; save them on one grid"
            )


@dataclass(frozen=True)
class Draw:
    """One user's responses: those at all antennas, or one without an antenna axis."""

    responses: list[Response]
    whole: Response  # their power together, in which the first path is found

    def at_chip_rate(self, first_path: float, period_ns: float, chip_ns: float) -> np.ndarray:
        """Return the draw from its first path on, as [chips] or [antennas, chips]."""
        lines = [at_chip_rate(one, self.whole, first_path, period_ns, chip_ns) for one in self.responses]
        antennas = [one.antenna for one in self.responses if one.antenna]
        if not antennas:
            return lines[0]
        heard = np.stack(lines) * _gains(self.responses)[:, None]
        chips = np.zeros((antennas[0].antennas, heard.shape[1]), heard.dtype)
        chips[[antenna.number for antenna in antennas]] = heard
        return chips


def draws_of(responses: list[Response]) -> list[Draw]:
    """Return a file's responses, with those of one draw together."""
    if responses[0].antenna is None:
        return [Draw([one], one) for one in responses]
    by_draw = _by_draw(responses)
    return [Draw(ones, _together(ones, place)) for place, ones in by_draw.items()]


def _by_draw(responses: list[Response]) -> dict[str, list[Response]]:
    by_draw: dict[str, list[Response]] = {}
    for one in responses:
        assert one.antenna is not None
        by_draw.setdefault(one.antenna.draw, []).append(one)
    return by_draw


def _gains(antennas: list[Response]) -> np.ndarray:
    """Return the factors that restore the antennas' levels relative to each other."""
    scales = np.array([one.scale for one in antennas])
    return scales / scales.max()


def _share_their_times(antennas: list[Response]) -> bool:
    first = antennas[0]
    return all(
        (len(one.values), one.period_ns) == (len(first.values), first.period_ns)
        and np.array_equal(np.asarray(one.times_ns), np.asarray(first.times_ns))
        for one in antennas
    )


def _together(antennas: list[Response], place: str) -> Response:
    """Return one response with the power of all antennas."""
    first = replace(antennas[0], place=place)
    gains = _gains(antennas)
    sizes = [np.abs(one.values) * gain for one, gain in zip(antennas, gains, strict=True)]
    if _share_their_times(antennas):
        return replace(first, values=np.linalg.norm(sizes, axis=0))
    times_ns = np.concatenate([np.asarray(one.times_ns) for one in antennas])
    return replace(first, values=np.concatenate(sizes), times_ns=times_ns)
