"""A GPU's blocks run in parts that suit its free memory, and keep their packets."""

import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import budget, counts, small_scenario, turbo
from thiruwb_torch.evaluation import block_sizes, blocks, scoring
from thiruwb_torch.simulation.plan import Plan

CUDA = torch.device("cuda")
GIB = 2**30
HEAVY = uwb.suite()["users_96"].scenario


@pytest.fixture
def card(monkeypatch):
    """What torch would report of a card's memory, in GiB. The test may change it."""
    card = {"free": 79, "total": 80, "reserved": 0, "allocated": 0}
    answers = {
        "mem_get_info": lambda _: (card["free"] * GIB, card["total"] * GIB),
        "memory_reserved": lambda _: card["reserved"] * GIB,
        "memory_allocated": lambda _: card["allocated"] * GIB,
    }
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, answer)
    return card


def at_once(packets=10**6, scenario=HEAVY):
    plan, needs = Plan(scenario), [turbo().needs(scenario)]
    scale = block_sizes.memory_scale(CUDA)
    return block_sizes.packets_at_once(scenario, plan, needs, CUDA, packets, scale)


@pytest.mark.parametrize(("free", "packets"), [(0, 4), (1, 18), (4, 72), (15, 145), (16, 291), (79, 291)])
def test_parts_follow_the_free_memory(free, packets, card):
    card["free"] = free
    assert at_once() == packets


@pytest.mark.parametrize("name", ["users_48", "users_96", "delays", "estimated"])
def test_a_large_card_runs_a_default_block_of_heavy_packets_whole(name, card):
    scenario = uwb.suite()[name].scenario
    block = block_sizes.default_block_packets(Plan(scenario), CUDA)
    assert at_once(block, scenario) == block
    assert block > 3 * block_sizes.usual_packets(Plan(scenario), CUDA)


def test_memory_that_torch_holds_unused_counts_as_free(card):
    card.update(free=1, reserved=20, allocated=17)
    assert at_once() == 72


def test_repeatable_runs_ignore_what_else_is_on_the_card(card, monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    card["free"] = 1
    assert at_once() == 291


@pytest.mark.parametrize(("name", "packets"), [("paper", 20_971), ("users_96", 1092), ("delays", 4369)])
def test_a_gpus_generators_seed_as_many_packets_as_in_release_1_3(name, packets):
    plan = Plan(uwb.suite()[name].scenario)
    assert block_sizes.packets_per_generator(plan, CUDA) == packets


def test_counts_do_not_depend_on_the_free_memory(monkeypatch):
    scenario, sizes = small_scenario("delays", score="all"), set()
    expand = scoring.expand_seeds

    def watched(plan, seeds):
        sizes.add(len(seeds.keys))
        return expand(plan, seeds)

    def run(scale):
        monkeypatch.setattr(blocks, "memory_scale", lambda _: scale)
        options = {"stop": budget(900), "block_packets": 100}
        return counts(uwb.evaluate(scenario, {"sic": turbo()}, 3, **options))

    monkeypatch.setattr(scoring, "expand_seeds", watched)
    room_for_25 = 25.5 * Plan(scenario).packet_values / 2**26
    assert run(room_for_25) == run(4)
    assert sizes == {25, 100}
