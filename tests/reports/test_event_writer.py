"""torch's SummaryWriter still sends everything through the private method that DirectWriter overrides."""

import threading

from tensorboard.compat.proto.summary_pb2 import Summary

from tests.helpers import read_events
from thiruwb_torch._support.files.events import DirectWriter


def test_events_reach_the_disk_at_once_and_without_a_thread(tmp_path):
    threads = set(threading.enumerate())
    with DirectWriter(str(tmp_path)) as writer:
        writer.add_scalar("theirs", 1.0, 3)
        writer.add_summary(Summary(value=[Summary.Value(tag="ours", simple_value=2.0)]), 4)
        assert set(threading.enumerate()) <= threads
        events = read_events(tmp_path)
    assert [(event.step, event.value) for event in events.Scalars("theirs")] == [(3, 1.0)]
    assert [(event.step, event.value) for event in events.Scalars("ours")] == [(4, 2.0)]
    assert len(list(tmp_path.iterdir())) == 1
