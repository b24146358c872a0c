"""Written-out signatures give the chips and correlations of a sum pulse by pulse."""

import pytest
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import budget, counts, seeded
from thiruwb_torch._kernels.windows import spread
from thiruwb_torch.evaluation import block_sizes
from thiruwb_torch.frontend.crowded import is_crowded, signature_matrix


def crowded(channel=None, **system):
    settings = {"users": 12, "chips_per_frame": 20, "symbols": 3} | system
    return uwb.Scenario(
        system=uwb.System(**settings), channel=channel or uwb.Ieee3a(taps=12), rake=uwb.Rake(4), score="all"
    )


@pytest.mark.parametrize(
    "scenario",
    [crowded(), crowded(uwb.Ieee4a(1, taps=12)), crowded(antennas=2), crowded(users=4, frames_per_symbol=1, symbols=1)],
    ids=["real", "complex", "antennas", "hops that start late"],
)
@pytest.mark.parametrize("with_gradient", [False, True])
def test_the_signal_is_that_of_each_pulse_in_turn(scenario, with_gradient):
    packets = uwb.simulate(scenario, 6, seeded())
    pulses = packets.collisions.pulses
    assert is_crowded(pulses, packets.taps.shape[2])
    length = packets.source.chips
    bits = packets.bits.requires_grad_(with_gradient)
    found = signature_matrix(packets.collisions).signal(bits, length)
    expected = spread(pulses.sent(bits), pulses.starts(), packets.taps, length)
    # Seeded counts rest on the same rounding.
    tolerance = 1e-5 if with_gradient else 0
    assert_close(found, expected, rtol=0, atol=tolerance)


def test_blocks_on_the_graph_count_the_same_together_as_alone(monkeypatch):
    scenario = uwb.suite()["users_96"].scenario
    batches = []

    def run():
        amp = uwb.Amp(3)
        amp.register_forward_hook(lambda _, __, found: batches.append(len(found.llr)))
        return counts(uwb.evaluate(scenario, {"amp": amp}, 8, stop=budget(20_000)))

    together = run()
    assert max(batches) == 9
    monkeypatch.setattr(block_sizes, "_MOST_GRAPH_BLOCKS", 1)
    assert run() == together
