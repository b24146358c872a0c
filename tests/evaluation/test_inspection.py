import math

import numpy as np
import pytest
from scipy import integrate, stats

import thiruwb_torch as uwb
from tests.helpers import SIGMAS, q_function, read_csv, read_events, small_scenario, turbo
from thiruwb_torch.evaluation.inspection import calibration, mutual_information

SAMPLES = 200_000
# One sample of the information has a standard deviation below 1 bit.
TOLERANCE = SIGMAS / math.sqrt(SAMPLES)


def j_function(spread):
    law = stats.norm(spread**2 / 2, spread)
    return 1 - integrate.quad(lambda x: law.pdf(x) * np.logaddexp(0, -x) / math.log(2), *law.interval(1 - 1e-12))[0]


def gaussian_margins(spread):
    return np.random.default_rng(0).normal(spread**2 / 2, spread, SAMPLES)


@pytest.mark.parametrize("scale", [1, 4])
def test_information_follows_theory_whatever_the_scale(scale):
    assert mutual_information(scale * gaussian_margins(2)) == pytest.approx(j_function(2), abs=TOLERANCE)
    assert mutual_information(np.zeros(10)) == pytest.approx(0)


def test_calibration_shows_overconfidence():
    claimed, observed = calibration(gaussian_margins(2), least_errors=400)
    assert observed == pytest.approx(claimed, rel=SIGMAS / math.sqrt(400))
    claimed, observed = calibration(3 * gaussian_margins(2), least_errors=400)
    assert observed[-1] > 10 * claimed[-1]


def test_a_lone_users_views_follow_theory():
    scenario = uwb.Scenario(system=uwb.System(users=1), channel=uwb.FlatChannel(), rake=uwb.Rake())
    inspection = uwb.inspect_llrs(scenario, turbo(), 0, bits=SAMPLES)
    pulse, feedback, bit = (j_function(2 * math.sqrt(frames / 5)) for frames in (1, 4, 5))
    assert inspection.summary()["ber"] == pytest.approx([q_function(1)] * 2, abs=TOLERANCE)
    assert inspection.summary()["mutual_information"] == pytest.approx([bit] * 2, abs=TOLERANCE)
    assert inspection.trajectory[:3].ravel() == pytest.approx(
        [0, pulse, feedback, pulse, feedback, pulse], abs=TOLERANCE
    )
    assert inspection.pulse_transfer[:, 1] == pytest.approx([pulse] * 11, abs=TOLERANCE)
    assert inspection.symbol_transfer[2] == pytest.approx([j_function(2), j_function(1)], abs=TOLERANCE)


def test_events_hold_the_iterations(tmp_path):
    inspection = uwb.inspect_llrs(small_scenario(), turbo("exact", 3), 8, bits=3000)
    uwb.write_inspection(inspection, tmp_path, "<b>$x_$ [a](b)")
    events = read_events(tmp_path)
    ber = events.Scalars("by_iteration/ber")
    assert [point.step for point in ber] == [1, 2, 3]
    assert [point.value for point in ber] == pytest.approx((inspection.llr <= 0).mean(1))
    assert [float(row["ber"]) for row in read_csv(tmp_path / "by_iteration.csv")] == (inspection.llr <= 0).mean(
        1
    ).tolist()
    for name, values in (("bit", inspection.llr), ("pulse", inspection.pulse_llr), ("feedback", inspection.feedback)):
        last = events.Histograms(f"llr_times_bit/{name}")[-1]
        assert (last.step, last.histogram_value.num) == (3, values.shape[1])
        assert last.histogram_value.sum == pytest.approx(values[-1].sum(), rel=1e-4)
    pictures = {"by_iteration", "histograms", "calibration", "packet_heat_map", "exit_chart"}
    assert set(events.Tags()["images"]) == {f"views/{name}" for name in pictures}
    assert {path.stem for path in tmp_path.glob("*.png")} == pictures
    shown = events.Tensors("how_to_read/text_summary")[0].tensor_proto.string_val[0].decode()
    assert shown.startswith("&lt;b&gt;$x&#95;$ &#91;a&#93;")
