"""What thiruwb-eval prints."""

import thiruwb_torch as uwb
from tests.helpers import budget, small_scenario
from thiruwb_torch.cli.sweep_report import print_report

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


def test_a_wide_table_is_printed_in_as_few_parts_as_fit(capsys, tmp_path):
    rakes = {f"rake{number}": uwb.MrcRake() for number in range(10)}
    print_report(uwb.evaluate(small_scenario(), rakes, 0, stop=budget(300)), tmp_path, "last")
    headers = [line for line in capsys.readouterr().out.splitlines() if line.startswith(" SNR dB")]
    assert len(headers) == 2
    assert max(map(len, headers)) <= 120
    assert [title for line in headers for title in line.split()[2:]] == [*rakes, "single_user"]
