"""Studies of channel codes under load. Each prints a table, and plots go to docs/images."""

from dataclasses import replace

import thiruwb_torch as uwb
from eval.studies.common import IMAGES, crowded_with, print_table, run_stages


def bler_text(row: uwb.Row) -> str:
    """Return the blocks lost, and their rate with its interval."""
    return f"{row.block_errors} of {row.blocks:,}: {row.bler:.2%} ({row.bler_low:.2%} to {row.bler_high:.2%})"


def coded() -> None:
    """Count the blocks lost by 96 users with a four-state code, decoded inside the loop and after it."""
    scenario = replace(crowded_with(users=96, symbols=200), fec=uwb.Convolutional(200))
    detectors = {"sic": uwb.TurboDetector(uwb.SoftCancellation(true_variance=True), 8)}
    inside = uwb.evaluate(replace(scenario, decoder_in_loop=True), detectors, "4:1:10", stop=uwb.Stop(0, 300_000))
    after = uwb.evaluate(replace(scenario, decoder_in_loop=False), detectors, "4:2:10", stop=uwb.Stop(0, 100_000))
    bound = [row for row in inside.rows if row.detector == "single_user"]
    curves = {
        "in the loop": replace(inside, rows=tuple(inside.curve("sic"))),
        "after": replace(after, rows=tuple(after.curve("sic"))),
        "alone": replace(inside, rows=tuple(bound)),
    }
    title = "96 users, each with the (5, 7) code on 200 symbols; SIC with its true variance"
    uwb.plot_ber(curves, IMAGES / "coded.png", metric="bler", iterations=[], title=title)
    rows = []
    for name, curve in curves.items():
        rows += [(name, row.snr_db, bler_text(row)) for row in curve.rows]
    print_table(("decoder", "SNR dB", "blocks lost"), rows)


def learned_with_a_code() -> None:
    """Test whether the values that were learned for `crowded` without a code still gain with one."""
    scenario = replace(crowded_with(symbols=200), fec=uwb.Convolutional(200))
    detectors = {
        "plain": uwb.TurboDetector(uwb.SoftCancellation(), 5),
        "true variance": uwb.TurboDetector(uwb.SoftCancellation(true_variance=True), 5),
        "learned": uwb.load_detector("crowded"),
    }
    rows = []
    for where, snr_db in (("after", 6), ("after", 8), ("in the loop", 4), ("in the loop", 6)):
        setting = replace(scenario, decoder_in_loop=where == "in the loop")
        results = uwb.evaluate(setting, detectors, snr_db, stop=uwb.Stop(0, 400_000))
        cells = [bler_text(results.curve(label)[0]) for label in (*detectors, "single_user")]
        rows.append((where, snr_db, *cells))
    print_table(("decoder", "SNR dB", *detectors, "alone"), rows)


if __name__ == "__main__":
    run_stages(__doc__, [coded, learned_with_a_code])
