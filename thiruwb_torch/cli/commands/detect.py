"""thiruwb-detect: the bits in a capture."""

from pathlib import Path

from thiruwb_torch._support.checks import InputError, require_number
from thiruwb_torch._support.description.building import build
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch._support.files.storage import locked_folder, require_absent
from thiruwb_torch.cli.build import COMMON_KEYS, build_detectors, build_fec
from thiruwb_torch.cli.console import print_table, say
from thiruwb_torch.cli.launch import Config, require_known_keys
from thiruwb_torch.coding.interleaved import InterleavedCode
from thiruwb_torch.detectors.base import require_detector
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.recordings.captures.capture import load_capture
from thiruwb_torch.recordings.captures.detect import detect_capture, message_of
from thiruwb_torch.recordings.captures.findings import Finding
from thiruwb_torch.recordings.captures.pilots.acquire import Search
from thiruwb_torch.recordings.captures.pilots.detect import detect_from_pilots
from thiruwb_torch.reports.capture_files import CAPTURE_FILES, RESPONSES_FILE, write_capture_reports

_FILE_KEYS = ("chip_ns", "datatype", "variable")
_KEYS = ("capture", "link", *_FILE_KEYS, "noise_variance", "step", "lookahead", "response_chips", "max_offset_khz")


def command(config: Config, folder: Path) -> None:
    require_known_keys(config, (*COMMON_KEYS, *_KEYS))
    detectors, rake, device = (
        build_detectors(config, say),
        build("rake", Rake, config["rake"]),
        resolve_device(config["device"]),
    )
    for label, detector in detectors.items():
        require_detector(detector, f"detectors.{label}")
    variance = config["noise_variance"]
    if variance is not None and require_number("noise_variance", variance) <= 0:
        raise InputError("noise_variance must be positive; leave it null to use the capture's, or to estimate it")
    link = None if config["link"] is None else str(config["link"])
    capture = load_capture(str(config["capture"]), link=link, **{key: config[key] for key in _FILE_KEYS})
    say(f"Read {' × '.join(f'{size:,}' for size in capture.samples.shape)} samples from {capture.samples.how}.")
    fec, in_loop = build_fec(config, capture.data_symbols)
    code = None if fec is None else InterleavedCode(fec, capture.link.users, capture.interleavers)
    truth, windows = message_of(capture, code), (config["step"], config["lookahead"])
    search = Search(config["response_chips"], config["max_offset_khz"], config["chip_ns"])
    with locked_folder(folder):
        require_absent(folder, *CAPTURE_FILES)
        arguments = (capture, detectors, rake, device, variance, *windows, code, in_loop)
        detection = detect_capture(*arguments) if capture.pilots is None else detect_from_pilots(search, *arguments)
        summary = write_capture_reports(detection, truth, folder, code is not None)
    shape = " × ".join(map(str, next(iter(detection.llr.values())).shape))
    origin = "estimated" if variance is None and capture.noise_variance is None else "as given"
    say(f"Detected {shape} bits (packets × users × bits) {'serially' if detection.serial else 'in whole packets'}.")
    say(f"The noise variance is {float(detection.noise_variance.mean()):.4g}, {origin}.")
    if detection.users is not None:
        _print_users(detection.users)
    elif not any(fit.problem for fit in detection.fits):
        gains = sorted(fit.gain for fit in detection.fits)
        say(f"No misfit of timing, gain or phase was found. The measured gain is {gains[len(gains) // 2]:.2f}.")
    if all("errors" in entry for entry in summary.values()):
        rows = [
            (
                label,
                entry["errors"],
                entry["bits"],
                f"{entry['ber']:.2e}",
                f"{entry['ber_low']:.2e} .. {entry['ber_high']:.2e}",
            )
            for label, entry in summary.items()
        ]
        print_table(("detector", "errors", "bits", "BER", "95 % interval"), rows)
    say(f"{', '.join(CAPTURE_FILES + (RESPONSES_FILE,) * (detection.users is not None))} are in {folder}")


def _print_users(users: list[Finding]) -> None:
    rows = [
        (
            one.packet,
            one.user,
            f"{one.start_chips:,.1f}",
            f"{one.offset_khz:+.2f}",
            f"{one.snr_db:.1f}",
            one.wrong_pilots,
        )
        if one.present
        else (one.packet, one.user, "absent", "", "", "")
        for one in users
    ]
    print_table(("packet", "user", "start, chips", "offset, kHz", "SNR dB", "wrong pilots"), rows)
