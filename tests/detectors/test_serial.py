import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import TIMINGS, small_link, turbo


def run_serially(link, received, chunk, **options):
    serial = uwb.SerialDetector(turbo("sic", 3), link, uwb.Rake(3), 0.2, **options)
    llr = torch.cat([serial.push(part) for part in received.split(chunk, dim=1)], 2)
    assert serial.finished
    return llr


@pytest.mark.parametrize("timing", TIMINGS)
def test_the_default_lookahead_equals_whole_packet_detection(timing):
    link, _, received = small_link(timing, symbols=30)
    link = uwb.Link(link.taps, link.hops, link.polarity, 2, link.chips_per_frame, link.delays + 45)
    received = torch.nn.functional.pad(received, (45, 0))
    assert_close(run_serially(link, received, 7, step=4), turbo("sic", 3)(uwb.Rake(3)(received, link, 0.2)).llr)


def test_chunk_sizes_do_not_matter():
    link, _, received = small_link("delays", symbols=12)
    first, *others = (run_serially(link, received, chunk, step=2, lookahead=1) for chunk in (1, 31, 10**6))
    assert all(torch.equal(first, other) for other in others)


def test_delay_and_memory_are_bounded():
    link, _, received = small_link("delays", symbols=60)
    serial = uwb.SerialDetector(turbo(), link, uwb.Rake(3), 0.2, step=3, lookahead=1)
    decided, held = 0, []
    for arrived, chip in enumerate(received.split(1, dim=1), 1):
        decided += serial.push(chip).shape[2]
        assert serial.finished or arrived < decided * 18 + int(link.delays.min()) + serial.latency
        held.append(serial._buffer.untyped_storage().nbytes())
    assert serial.latency <= 4 * 18 + 20 + 3
    assert max(held[len(held) // 2 :]) <= max(held[: len(held) // 2])
