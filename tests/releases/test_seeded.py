"""A seed gives the counts that it gave in f2cea8d."""

import json

import pytest

from tests.helpers import DATA
from tests.releases.seeded import CASES, seeded_counts

RELEASED = json.loads((DATA / "formats_v3/seeded_counts.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_a_seed_keeps_its_counts(name):
    """Another kind of CPU may round one LLR across zero. Other draws would move each count by about ten."""
    found = seeded_counts(name)
    for label, errors in RELEASED[name].items():
        assert found[label] == pytest.approx(errors, abs=1), label
