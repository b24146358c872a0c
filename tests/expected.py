"""Marks for the toolkit's warnings that a test provokes on its way to something else.

Every other warning is an error. Each of these has a test of its own that asserts it.
"""

import pytest


def ignored(words):
    """Return a mark that ignores the UserWarnings whose text holds this pattern."""
    return pytest.mark.filterwarnings(f"ignore:.*({words}):UserWarning")


def printed(words):
    """Return a mark that lets a command print such warnings, for the test to read."""
    return pytest.mark.filterwarnings(f"always:.*({words}):UserWarning")


untrained_weights = ignored("was never trained")
weights_from_elsewhere = ignored("is far outside what it was trained on")
too_few_steps_to_learn = ignored("no validation beat the start")
left_uncompiled = ignored("compile=true leaves")
