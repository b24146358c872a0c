"""What thiruwb-eval prints."""

import thiruwb_torch as uwb

SWEEP = ("channel=flat", "system.symbols=20", "detectors=[sic]", "snr_db=[0,2]", "stop.max_bits=2000", "output_dir=out")


def test_only_the_last_iteration_is_printed_unless_all_are_asked_for(run_command, tmp_path):
    code, compact = run_command("evaluate", *SWEEP)
    assert code == 0, compact
    results = uwb.load_results(tmp_path / "out")
    first, last = (results.curve("sic", iteration)[1] for iteration in (1, 2))
    assert f"{last.ber:.2e} ± " in compact
    assert f"{first.ber:.2e}" not in compact
    assert "sic has no point at a BER of 0.001, as it stays above it; add points with snr_db above 2." in compact

    code, full = run_command("evaluate", *SWEEP, "table=all")
    assert code == 0, full
    assert f"{first.ber:.2e}  {first.ber_low:.2e} .. {first.ber_high:.2e}" in full


def test_an_unknown_table_is_refused_before_the_sweep(run_command, tmp_path):
    code, output = run_command("evaluate", *SWEEP, "table=short")
    assert (code, "table must be" in output, (tmp_path / "out").exists()) == (2, True, False)
