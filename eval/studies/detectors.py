"""Studies of the paper's detectors. Each prints a table, and plots go to docs/images."""

import torch
from matplotlib.figure import Figure

import thiruwb_torch as uwb
from eval.studies.common import CROWDED, IMAGES, PAPER, ber_text, print_table, ratio_text, run_stages


def misprints() -> None:
    """Show what the paper's two misprints that can be run do to the BER."""
    rows = []
    for name, scenario, snr_db, iterations, bits, thresholds_db in (
        ("paper, 10 dB", PAPER, 10, 2, 4 * 10**6, (10, 0)),
        ("crowded, 12 dB", CROWDED, 12, 5, 2 * 10**6, ()),
    ):
        # Each detector as corrected, and then as printed.
        pairs: dict[str, list[uwb.PulseDetector]] = {}
        pairs["SIC"] = [uwb.SoftCancellation(as_printed=flag) for flag in (False, True)]
        for threshold in thresholds_db:
            pairs[f"Gaussian, T = {threshold}"] = [
                uwb.GaussianApproximation(threshold_db=threshold, as_printed=flag) for flag in (False, True)
            ]
        detectors = {}
        for label, (corrected, printed) in pairs.items():
            detectors[f"{label} corrected"] = uwb.TurboDetector(corrected, iterations)
            detectors[f"{label} printed"] = uwb.TurboDetector(printed, iterations)
        results = uwb.evaluate(scenario, detectors, snr_db, stop=uwb.Stop(0, bits))
        for label in pairs:
            ber = ber_text(results, f"{label} corrected", snr_db)
            ratio = results.ber(f"{label} printed", snr_db) / results.ber(f"{label} corrected", snr_db)
            rows.append((name, label, ber, ratio_text(ratio, digits=3)))
    print_table(("scenario", "detector", "corrected BER", "as printed / corrected"), rows)


def hybrid() -> None:
    """Set hybrid against the Gaussian form at equal multiplications, with about six colliders on a pulse."""
    system = uwb.System(users=12, chips_per_frame=110, symbols=50)
    scenario = uwb.Scenario(system=system, channel=PAPER.channel, rake=uwb.Rake(10))
    snr_db = 10
    iterations = (1, 2, 3, 4)
    pulse_detectors: dict[str, uwb.PulseDetector] = {
        "SIC, true variance": uwb.SoftCancellation(true_variance=True),
        **{f"hybrid, δ = {n}": uwb.Hybrid(strongest=n) for n in (1, 3)},
        **{f"Gaussian, δ = {n}": uwb.GaussianApproximation(strongest=n) for n in (1, 3, 5)},
    }
    detectors = {label: uwb.TurboDetector(pulse, max(iterations)) for label, pulse in pulse_detectors.items()}
    results = uwb.evaluate(scenario, detectors, snr_db, stop=uwb.Stop(0, 400_000))
    observation = uwb.simulate(scenario, 100, torch.Generator().manual_seed(0)).observe(snr_db)

    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log")
    axes.set(xlabel="multiplications per user and bit", ylabel="BER of user 0")
    rows = []
    for label, detector in detectors.items():
        cost = float(uwb.multiplications(detector, observation).float().mean())
        bers = [results.ber(label, snr_db, n) for n in iterations]
        axes.errorbar(
            x=[cost * n for n in iterations],
            y=[ber.value for ber in bers],
            yerr=[ber.margin for ber in bers],
            fmt="s--" if "Gaussian" in label else "o-",
            ms=4,
            label=label,
        )
        cells = [ber_text(results, label, snr_db, n) for n in iterations]
        rows.append((label, f"{cost:.0f}", *cells))
    bound = results.ber("single_user", snr_db).value
    axes.axhline(bound, color="black", linewidth=1, label="single-user bound")
    axes.set_title("K = 12, Nc = 110, CM1, first 10 taps, $E_0/\\sigma^2$ = 10 dB; iterations 1 to 4", fontsize=10)
    axes.grid(alpha=0.3)
    figure.legend(fontsize=8, loc="outside lower center", ncols=4)
    figure.savefig(IMAGES / "hybrid.png", dpi=130)
    print_table(("detector", "multiplications an iteration", *iterations), rows)


def serial() -> None:
    """Set the serial detector at its least delay against whole packets, with delays and no guard."""
    system = uwb.System(users=12, chips_per_frame=20, symbols=40, guard=False, max_delay=60, interferer_db=0)
    detector = uwb.TurboDetector(uwb.SoftCancellation(), 3)
    rake = uwb.Rake(10)
    noise_variance = 0.1
    lookaheads = (0, 1, 2, 3)
    generator = torch.Generator().manual_seed(0)

    batches = []  # each packet's BER, as [ways of detecting, packets]
    for _ in range(10):
        link = system.draw_link(PAPER.channel, 100, generator)
        bits = link.random_bits(generator)
        received = link.transmit(bits) + link.random_noise(noise_variance, generator)
        serials = [uwb.SerialDetector(detector, link, rake, noise_variance, step=1, lookahead=n) for n in lookaheads]
        llrs = [detector(rake(received, link, noise_variance)).llr]
        llrs += [serial.push(received) for serial in serials]
        batches.append(torch.stack([(llr * bits <= 0).float().mean((1, 2)) for llr in llrs]))
    whole_bers, *serial_bers = torch.cat(batches, 1)

    rows = [("whole packet", link.chips, f"{whole_bers.mean():.2e}", "")]
    for lookahead, serial_detector, bers in zip(lookaheads, serials, serial_bers, strict=True):
        ratio = bers.mean() / whole_bers.mean()
        # The delta method's 95 % interval for a ratio of paired means.
        residuals = bers - ratio * whole_bers
        margin = 1.96 * residuals.std() / len(whole_bers) ** 0.5 / whole_bers.mean()
        name = f"lookahead {lookahead}"
        rows.append((name, serial_detector.latency, f"{bers.mean():.2e}", f"{ratio:.3f} ± {margin:.3f}"))
    print_table(("detection", "delay, chips", "BER", "over whole packet"), rows)


if __name__ == "__main__":
    run_stages(__doc__, [misprints, hybrid, serial])
