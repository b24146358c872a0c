"""Intervals for a user's own counts, and for the mean over seeds."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import thiruwb_torch as uwb
from tests.helpers import SIGMAS, budget, read_csv, small_scenario, turbo
from thiruwb_torch.evaluation.tally import Tally

TRIALS = 600
LEAST_COVERAGE = 0.95 - SIGMAS * math.sqrt(0.95 * 0.05 / TRIALS)


@pytest.mark.parametrize("errors", [0, 3, 250])
def test_one_count_gets_clopper_and_pearsons_interval(errors):
    exact = stats.binomtest(errors, 100_000).proportion_ci()
    assert uwb.ber_interval(errors, 1e5)[:3] == pytest.approx((errors / 1e5, exact.low, exact.high), rel=1e-4)


def test_counts_by_packet_get_the_interval_of_a_sweep():
    errors, tally = np.random.default_rng(0).negative_binomial(0.3, 0.1, (1, 200)), Tally.empty(1)
    tally.add(errors, errors)
    assert uwb.ber_interval(torch.tensor(errors[0]), 500) == pytest.approx(tally.estimates(500, weighted=False)[0])


def test_bursty_packets_of_unequal_size_are_covered():
    generator, bits, held, naive = np.random.default_rng(0), np.tile([100, 2000], 100), 0, 0
    for _ in range(TRIALS):
        errors = generator.binomial(bits, generator.beta(1, 49, len(bits)))
        held += (found := uwb.ber_interval(errors, bits)).low <= 0.02 <= found.high
        naive += (found := uwb.ber_interval(errors.sum(), bits.sum())).low <= 0.02 <= found.high
    assert naive / TRIALS < 0.5 < LEAST_COVERAGE < held / TRIALS < 0.995


@pytest.mark.parametrize("given", [([], 5), ([1, -1], 5), ([6], 5), ([[1]], 5), ([1, 2], [5]), ("a", 5), (0, 0)])
def test_what_is_no_count_is_refused(given):
    with pytest.raises(uwb.InputError, match=r"errors|bits"):
        uwb.ber_interval(*given)


@pytest.fixture(scope="module")
def template():
    return uwb.evaluate(small_scenario(), {"a": uwb.MrcRake()}, 4, stop=budget(3))


def made_up(template, seed, **errors_by_label):
    rows = []
    for label, errors in errors_by_label.items():
        (tally := Tally.empty(1)).add(errors[None], errors[None])
        ber, low, high, _ = tally.estimates(1000, weighted=False)[0]
        counts = {"packets": len(errors), "replicates": tuple(tally.replicates(1000)[0])}
        rows.append(replace(template.rows[0], detector=label, ber=ber, ber_low=low, ber_high=high, **counts))
    return replace(template, rows=tuple(rows), config=template.config | {"resolved": {"seed": seed}})


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 0.15])
@pytest.mark.parametrize("share_packets", [False, True])
def test_the_mean_over_seeds_is_covered(spread, share_packets, template):
    """Each of five trainings has its own true BER about 0.01, and the rival has 0.02."""
    generator, held, ratio_held, widths = np.random.default_rng(0), 0, 0, []
    for _ in range(TRIALS):
        hardness, runs = generator.gamma(2, 0.5, (5, 96)), []
        for seed in range(5):
            seed = 0 if share_packets else seed
            mine = generator.poisson(10 * (1 + spread * generator.normal()) * hardness[seed])
            runs.append(made_up(template, seed, mine=mine, rival=generator.poisson(20 * hardness[seed])))
        mean = uwb.average(runs)
        row, ratio = mean.rows[0], mean.ber("mine") / mean.ber("rival")
        held, ratio_held = held + (row.ber_low <= 0.01 <= row.ber_high), ratio_held + (ratio.low <= 0.5 <= ratio.high)
        widths.append((row.ber_high - row.ber) / (1.96 * 0.01 * math.sqrt(spread**2 / 5 + 0.6 / 96 / (seed + 1))))
    assert min(held, ratio_held) / TRIALS > LEAST_COVERAGE
    assert np.median(widths) < 1.6


def test_only_runs_of_one_thing_are_averaged(run_command, tmp_path):
    def run(users=3, snr_db=4, scale=0.0, **options):
        detector = turbo(learn=True, **options)
        detector.schedule.scale.data += scale
        detector.trained_on = {}
        return uwb.evaluate(small_scenario(users=users), {"a": detector}, snr_db, stop=budget(300))

    first = run()
    assert (uwb.average([first, run(scale=0.5)]).ber("a") / first.ber("a")).margin > 0
    for other, named in ((run(users=2), "system.users"), (run(snr_db=5), "dB"), (run(damping=0.1), "damping")):
        with pytest.raises(uwb.InputError, match=named):
            uwb.average([first, other])
    line = "--multirun seed=1,2 detectors=[rake] snr_db=0 stop.max_bits=200 system.symbols=10 output_dir=seeds"
    assert run_command("eval", *line.split())[0] == 0
    code, output = run_command("plot", "runs=seeds", "average=true", "output_dir=mean")
    assert code == 0, output
    each = [uwb.load_results(f"seeds/{job}").rows[0].ber for job in "01"]
    assert float(read_csv(tmp_path / "mean/average.csv")[0]["ber"]) == pytest.approx(np.mean(each))
