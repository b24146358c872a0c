"""An inspection's counts and intervals, and the pictures that `show` can ask for."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import budget, read_csv, read_events, small_scenario, turbo


class Showing(uwb.Detector):
    """The Rake, which shows something of its LLRs."""

    def __init__(self, view, of_llr):
        super().__init__()
        self.view = view
        self.of_llr = of_llr

    def forward(self, observation, prior=None):
        detection = uwb.MrcRake()(observation)
        uwb.show("mine", self.of_llr(detection.llr), self.view)
        return detection


def inspected(detector, snr_db=2, bits=2000, **settings):
    scenario = replace(small_scenario(), **settings)
    return uwb.inspect_llrs(scenario, detector, snr_db, bits=bits, optimum_width=0)


@pytest.mark.parametrize("score", ["first", "all"])
def test_the_interval_takes_packets_as_the_unit(score, tmp_path):
    inspection = inspected(turbo(), score=score)
    by_packet = inspection.llr[-1].reshape(len(inspection.packet_bits), -1) < 0
    expected = uwb.ber_interval(by_packet.sum(1), by_packet.shape[1])
    uwb.write_inspection(inspection, tmp_path)
    last = read_csv(tmp_path / "by_iteration.csv")[-1]
    written = [float(last[name]) for name in ("errors", "bits", "ber_low", "ber_high")]
    assert written == pytest.approx([by_packet.sum(), by_packet.size, expected.low, expected.high])
    assert f"{expected.low:.1e} .. {expected.high:.1e}  {by_packet.sum()}" in repr(inspection)

    (axes,) = uwb.plot_llrs({"a": inspection, "b": inspection}).axes
    assert axes.get_legend().get_texts()[1].get_text() == f"b\n{by_packet.sum()} errors"
    last_bar = axes.collections[0].get_segments()[-1]
    assert last_bar[:, 1] == pytest.approx([expected.low, expected.high])


def test_a_missing_calibration_curve_is_explained():
    inspection = inspected(turbo(), snr_db=30, bits=200)
    (axes,) = uwb.plot_llrs(inspection, "calibration").axes
    errors = (inspection.llr[0] < 0).sum()
    assert axes.texts[-1].get_text().startswith(f"iter. 1: {errors} errors\n")
    assert axes.texts[-1].get_text().endswith("too few to draw; raise bits")


def test_values_are_split_by_right_and_wrong_bits_over_all_batches(monkeypatch, tmp_path):
    monkeypatch.setattr("thiruwb_torch.evaluation.inspection.packets_at_once", lambda *_: 70)
    inspection = inspected(Showing("by_error", torch.abs))
    margins = inspection.llr[0]
    assert len(inspection.packet_bits) > 70
    uwb.write_inspection(inspection, tmp_path)
    events = read_events(tmp_path)
    means = [events.Scalars(f"shown_{kind}_mean/mine")[0].value for kind in ("right", "wrong")]
    assert means == pytest.approx([margins[margins > 0].mean(), -margins[margins < 0].mean()])
    legend = uwb.plot_llrs(inspection, "shown/mine").axes[0].get_legend()
    assert legend.get_texts()[1].get_text() == f"{(margins < 0).sum()}\nwrong"


def test_a_value_shown_after_the_loop_is_split_by_the_final_decisions():
    class Watched(uwb.Amp):
        def forward(self, observation, prior=None):
            detection = super().forward(observation, prior)
            uwb.show("size", detection.llr.abs(), "by_error")
            return detection

    inspection = inspected(Watched(3), bits=200)
    assert list(inspection.shown["size"]) == [3]
    np.testing.assert_array_equal(inspection.shown["size"][3], np.abs(inspection.llr[-1]))


def test_a_matrix_is_drawn_for_the_first_packet():
    inspection = inspected(Showing("matrix", lambda llr: llr @ llr.mT))
    (image,) = uwb.plot_llrs(inspection, "shown/mine").axes[0].images
    np.testing.assert_array_equal(image.get_array(), inspection.shown["mine"][1][0])
    assert image.get_array().shape == 2 * (small_scenario().system.users,)


@pytest.mark.parametrize("view", ["matrix", "by_error"])
def test_a_tensor_that_does_not_fit_its_view_is_a_histogram_with_a_note(view):
    inspection = inspected(Showing(view, torch.flatten), bits=200)
    assert f"'mine' is drawn as a histogram, as view={view!r} needs" in repr(inspection)
    assert uwb.plot_llrs(inspection, "shown/mine").axes[0].patches


def test_an_unknown_view_is_refused():
    with pytest.raises(uwb.InputError, match="view must be"):
        inspected(Showing("image", torch.abs))


def test_the_note_gives_the_shape_that_was_shown_and_the_one_that_is_needed():
    inspection = inspected(Showing("by_error", lambda llr: llr[:, 0]), bits=200)
    packets = len(inspection.packet_bits)
    _, users, bits = inspection.packet.shape
    assert f"[batch, users, bits] = {[packets, users, bits]}, not {[packets, bits]}." in repr(inspection)


@pytest.mark.parametrize("bursts", ["short code", "decoder"])
def test_without_errors_the_interval_allows_for_bursts_as_a_sweeps_does(bursts):
    scenario = small_scenario(users=2, symbols=20, interferer_db=-30, code="short")
    if bursts == "decoder":
        scenario = replace(small_scenario(users=1, symbols=20), fec=uwb.Convolutional(20))
    counts = uwb.inspect_llrs(scenario, uwb.MrcRake(), 40, bits=400, optimum_width=0).counts()
    (row,) = uwb.evaluate(scenario, {"rake": uwb.MrcRake()}, 40, stop=budget(400)).curve("rake")
    assert (counts["errors"][-1], counts["bits"][-1]) == (row.errors, row.bits) == (0, 400)
    assert counts["ber_high"][-1] == pytest.approx(row.ber_high)
