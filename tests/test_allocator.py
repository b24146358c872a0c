"""The library does not change how its host program's memory is managed."""

import ctypes
import subprocess
import sys

import pytest

import thiruwb_torch as uwb
from tests.expected import too_few_steps_to_learn
from tests.heap import megabytes_kept_after_freeing
from tests.helpers import ROOT, budget, small_scenario, turbo
from tests.training.small_runs import fit

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not hasattr(ctypes.CDLL(None), "mallinfo2"), reason="needs glibc 2.33"
)
FREED_MEGABYTES = 100
# Left to itself, glibc hands back the top of the heap at 64 MB or sooner.
MOST_MEGABYTES_KEPT = 64
HOARDING_PROGRAM = f"""
import ctypes
from tests.heap import megabytes_kept_after_freeing

M_TRIM_THRESHOLD = -1
ctypes.CDLL(None).mallopt(M_TRIM_THRESHOLD, 2**28)
print(megabytes_kept_after_freeing({FREED_MEGABYTES}))
"""


@too_few_steps_to_learn
def test_freed_memory_goes_back_to_the_system_after_a_sweep_and_training(tmp_path):
    uwb.evaluate(small_scenario(), {"a": turbo()}, 3, stop=budget(9))
    fit(tmp_path, steps=4)
    assert megabytes_kept_after_freeing(FREED_MEGABYTES) <= MOST_MEGABYTES_KEPT


def test_the_measurement_notices_an_allocator_that_was_told_to_hoard():
    kept = subprocess.check_output([sys.executable, "-c", HOARDING_PROGRAM], cwd=ROOT)
    assert float(kept) > MOST_MEGABYTES_KEPT
