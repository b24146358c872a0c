"""A seed gives the counts that it gave in each release."""

import json

import pytest

from tests.expected import weights_from_elsewhere
from tests.helpers import DATA
from tests.releases.seeded import CASES, seeded_counts

RELEASES = [json.loads(path.read_text()) for path in sorted(DATA.glob("formats_v*/seeded_counts.json"))]


@weights_from_elsewhere
@pytest.mark.parametrize("name", CASES)
def test_a_seed_keeps_its_counts(name):
    """Another kind of CPU may round one LLR across zero. Other draws would move each count by about ten."""
    found = seeded_counts(name)
    assert name in RELEASES[-1]
    for released in RELEASES:
        for label, errors in released.get(name, {}).items():
            assert found[label] == pytest.approx(errors, abs=1), label
