import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import VECTORS, as_batch, load_vector
from thiruwb_torch.link.pulses import in_time_order


def test_all_vectors_are_present():
    assert len(VECTORS) == 9


@pytest.mark.parametrize("name", VECTORS)
def test_front_end_matches(name):
    case, link, observation = load_vector(name)
    assert_close(link.transmit(torch.tensor([case["bits"]])), as_batch(case["noiseless"]), rtol=0, atol=1e-10)
    assert_close(in_time_order(observation.samples), as_batch(case["combined_samples"]), rtol=0, atol=1e-10)
    assert uwb.count_collisions(link, uwb.Rake(case["fingers"], case["select"]))[0].tolist() == case["collisions"]


@pytest.mark.parametrize("layout", ["chosen", "list"])
@pytest.mark.parametrize("name", VECTORS)
def test_llrs_match(name, layout, monkeypatch):
    if layout == "list":
        monkeypatch.setattr("thiruwb_torch.frontend.collisions.suits_grid", lambda *_: False)
    case, _, observation = load_vector(name)
    for label, entry in case["detectors"].items():
        detector = uwb.TurboDetector(getattr(uwb, entry["class"])(**entry["options"]), iterations=3)
        expected = as_batch(entry["llr_by_iteration"]).transpose(0, 1)
        llr = detector(observation).llr_by_iteration
        assert_close(llr, expected, rtol=1e-8, atol=1e-8, msg=lambda text, label=label: f"{label}: {text}")
