import math
from dataclasses import replace

import pytest
import torch

import thiruwb_torch as uwb
from tests.expected import ignored
from tests.helpers import SIGMAS, budget, flat_scenario, q_function, read_csv, standard_error, turbo
from thiruwb_torch.evaluation import fading

# One finger catches half of the energy, and with so many pulses the others' fingers catch much of the rest.
HALF = uwb.Scenario(
    system=uwb.System(users=4, frames_per_symbol=8, chips_per_frame=6, symbols=20, interferer_db=-20),
    channel=uwb.ChannelSet(torch.ones(4, 2)),
    rake=uwb.Rake(1),
)


def labels(results):
    return list(dict.fromkeys(row.detector for row in results.rows))


def test_joint_detectors_pass_single_user_and_are_held_to_the_matched_filter(tmp_path):
    detectors = {"sic": turbo(), "lmmse": uwb.Lmmse()}
    results = uwb.evaluate(HALF, detectors, [4, 10], stop=budget(40_000), target_ber=0.03, output_dir=tmp_path)
    sic, lmmse, own, whole = (results.curve(label)[0] for label in labels(results))
    assert (own.ber, whole.ber) == pytest.approx([q_function(math.sqrt(10**0.4 / n)) for n in (2, 1)])
    assert whole.ber < lmmse.ber < own.ber - SIGMAS * standard_error(lmmse)
    assert sic.ber > own.ber - SIGMAS * standard_error(sic)
    assert {row.trusted for row in results.rows} == {True}
    assert results.loss_db(0.03, "lmmse", bound="single_user").high < 0 < results.loss_db(0.03, "lmmse").low
    assert [row["bound"] for row in read_csv(tmp_path / "loss.csv")] == ["single_user"] * 2 + ["matched_filter"]
    legend = [text.get_text() for text in uwb.plot_ber(uwb.load_results(tmp_path)).axes[0].get_legend().get_texts()]
    assert legend[-2:] == ["single-user bound (not for lmmse)", "matched-filter bound (for all)"]


@pytest.mark.parametrize(
    ("detectors", "fingers", "asked", "added"),
    [
        ({"sic": turbo(), "rake": uwb.MrcRake()}, 1, False, []),
        ({"sic": turbo()}, 1, True, ["matched_filter"]),
        ({"optimal": uwb.Optimal()}, 1, False, ["matched_filter"]),
        ({"optimal": uwb.Optimal()}, 2, False, []),
        ({"matched_filter": uwb.MrcRake(), "zf": uwb.Decorrelator()}, 1, False, ["matched_filter_bound"]),
    ],
)
def test_when_the_matched_filter_is_added(detectors, fingers, asked, added):
    results = uwb.evaluate(replace(HALF, rake=uwb.Rake(fingers)), detectors, 4, stop=budget(20), matched_filter=asked)
    assert labels(results) == [*detectors, "single_user", *added]


@pytest.mark.parametrize(("listed", "explained"), [("sic,matched_filter", False), ("lmmse", True)])
def test_the_table_says_which_bound_holds(listed, explained, run_command):
    code, output = run_command("eval", f"detectors=[{listed}]", "rake.fingers=5", "snr_db=4", "stop.max_bits=200")
    assert (code, " matched_filter " in output) == (0, True), output
    assert ("single_user is no bound for lmmse" in output) == explained


class Fades(uwb.FlatChannel):
    """A deep fade in one packet of 200."""

    def draw(self, batch, users, generator):
        return torch.where(torch.rand(batch, users, 1, generator=generator) < 0.005, 0.01, 1.0)


@ignored("knows Blessed only by its draws")
@pytest.mark.parametrize("estimator", ["counting", "importance"])
def test_a_row_under_its_bound_is_not_trusted(estimator):
    class Blessed(Fades):
        def draw(self, batch, users, generator):
            is_for_the_bound = batch == fading._DRAWS_AT_ONCE
            return super().draw(batch, users, generator) if is_for_the_bound else torch.ones(batch, users, 1)

    scenario = replace(flat_scenario(users=2, interferer_db=-60), channel=Blessed())
    row, bound = uwb.evaluate(scenario, {"a": uwb.MrcRake()}, 11, stop=uwb.Stop(0.3), estimator=estimator).rows
    assert (row.ber_high < bound.ber_low, row.trusted) == (True, False)


def test_the_bound_follows_a_systems_own_links():
    class Doubled(uwb.System):
        def draw_link(self, channel, batch, generator):
            link = super().draw_link(channel, batch, generator)
            return replace(link, taps=2 * link.taps)

    scenario = replace(flat_scenario(), system=Doubled(users=1, symbols=5))
    row, bound = uwb.evaluate(scenario, {"a": uwb.MrcRake()}, 0, stop=budget(20_000)).rows
    assert bound.ber == pytest.approx(q_function(2))
    assert abs(row.ber - bound.ber) < SIGMAS * standard_error(row)
