"""The title of a BER plot, which describes the scenario."""

from typing import Any

from thiruwb_torch.evaluation.results import Results
from thiruwb_torch.reports.runs import pulse_name

Settings = dict[str, Any]
# What a line of the title says of each setting, by its key. A false value says nothing.
Line = dict[str, Any]

_ESTIMATIONS = {"pilots": "taps from pilots", "turbo": "turbo estimation"}
_MOST_POWERS_LISTED = 4
_LONGEST_LINE = 78  # in characters


def scenario_title(results: Results, *, has_rake: bool = True) -> str:
    """Describe a scenario, without a setting that was varied or that changed with it.

    The Rake's fingers are left out unless `has_rake` says that a curve uses them.
    """
    if "system" not in results.config["resolved"]:
        return "BER on fixed data, with 95 % intervals"
    configs = results.config.get("by_value") or [results.config]
    at_each_value = [_lines(one["resolved"], results, has_rake) for one in configs]
    texts = []
    for line, *others in zip(*at_each_value, strict=True):
        phrases = []
        for key, phrase in line.items():
            is_fixed = all(other[key] == phrase for other in others)
            if phrase and is_fixed and key != results.varied:
                phrases.append(phrase)
        texts += _wrapped(phrases)
    return "\n".join(texts)


def _wrapped(phrases: list[str]) -> list[str]:
    """Join phrases by commas, into lines that fit above a plot."""
    lines: list[str] = []
    for phrase in phrases:
        if lines and len(joined := f"{lines[-1]}, {phrase}") <= _LONGEST_LINE:
            lines[-1] = joined
        else:
            lines.append(phrase)
    return lines


def _lines(sweep: Settings, results: Results, has_rake: bool) -> list[Line]:
    return [
        _link(sweep, has_rake),
        _receiver(sweep),
        _measurement(sweep, results),
        _extras(sweep, results),
    ]


def _link(sweep: Settings, has_rake: bool) -> Line:
    system = sweep["system"]
    return {
        "system.users": f"K = {system['users']}",
        "system.frames_per_symbol": f"Nf = {system['frames_per_symbol']}",
        "system.chips_per_frame": f"Nc = {system['chips_per_frame']}",
        "channel.model": sweep["channel"]["name"],
        "rake.fingers": _fingers(sweep["rake"]) if has_rake else "all taps",
    }


def _fingers(rake: Settings) -> str:
    if rake["fingers"] is None:
        return "all taps"
    taps = "tap" if rake["fingers"] == 1 else f"{rake['fingers']} taps"
    return f"Rake on the {rake['select']} {taps}"


def _receiver(sweep: Settings) -> Line:
    """Return what sets a receiver apart from the paper's."""
    system = sweep["system"]
    name = pulse_name(sweep)
    antennas = system.get("antennas")
    samples = system.get("samples_per_chip")
    spacing = antennas and sweep["channel"].get("array_spacing")
    return {
        "system.antennas": antennas and f"{antennas} antennas",
        "channel.array_spacing": spacing is not None and f"{spacing:g} λ apart",
        "pulse": name != "sinc" and f"{name} pulses",
        "pulse.roll_off": name == "rrc" and f"roll-off {sweep['pulse']['roll_off']:g}",
        "pulse.tau": name == "doublet" and f"τ = {sweep['pulse']['tau']:g}",
        "system.samples_per_chip": samples and f"{samples} samples a chip",
        "system.timing": system.get("timing") and "continuous timing",
    }


def _measurement(sweep: Settings, results: Results) -> Line:
    system = sweep["system"]
    scored = "user 0" if sweep["score"] == "first" else "all users"
    has_interferers = system["users"] > 1 or results.varied == "system.users"
    has_one_snr = len({row.snr_db for row in results.rows}) == 1
    row = results.rows[0]
    level = f"SNR = {row.snr_db:g} dB"
    if results.config.get("axis") == "ebn0_db":
        level = f"Eb/N0 = {row.ebn0_db:g} dB"
    return {
        "score": f"BER of {scored} with 95 % intervals",
        "system.interferer_db": has_interferers and _powers(system),
        "snr_db": results.varied and has_one_snr and level,
    }


def _powers(system: Settings) -> str:
    powers = system["powers_db"] or [0, system["interferer_db"]]
    others = [power - powers[0] for power in powers[1:]] or [0]
    if len(set(others)) == 1:
        return f"interferers {others[0]:+g} dB" if others[0] else "equal powers"
    if len(others) > _MOST_POWERS_LISTED:
        return f"interferers {min(others):+.3g} to {max(others):+.3g} dB"
    listed = ", ".join(f"{power:+.3g}" for power in others)
    return f"interferers {listed} dB"


def _extras(sweep: Settings, results: Results) -> Line:
    """Return what the paper's scenario does not have."""
    system = sweep["system"]
    impairments = [name for name in sweep.get("impairments") or () if name[0] != "_"]
    seeds = results.config.get("averaged")
    code = system["code"].split()[0]
    delay = system["max_delay"]
    error_db = sweep["estimation_error_db"]
    pilots = system.get("pilots")
    return {
        "modulation.order": _modulation(sweep.get("modulation"), results.varied),
        "fec": sweep.get("fec") and _fec(sweep, has_one_size=results.varied is None),
        "impairments": impairments and f"with {', '.join(impairments)}",
        "seed": seeds and f"mean of {len(seeds)} seeds",
        "system.code": code != "long" and f"{code} code",
        "system.guard": not system["guard"] and "no guard",
        "system.max_delay": delay and f"delays of up to {delay} chips",
        "estimation_error_db": error_db is not None
        and f"estimation error {error_db} dB",
        "system.pilots": pilots and f"{pilots} pilots",
        "estimation": _ESTIMATIONS.get(sweep.get("estimation", "")),
    }


def _modulation(modulation: Settings | None, varied: str | None) -> str | None:
    if modulation is None:
        return None
    if modulation["kind"] != "Ppm":
        return "BPM-BPSK"
    text = f"{modulation['order']}-PPM"
    if modulation["shift"] is None or varied == "modulation.shift":
        return text
    return f"{text} with a shift of {modulation['shift']}"


def _fec(sweep: Settings, has_one_size: bool) -> str:
    fec = sweep["fec"]
    size = f" ({fec['length']}, {fec['message_bits']})" if has_one_size else ""
    place = "in" if sweep["decoder_in_loop"] else "after"
    return f"{fec['kind']}{size} decoded {place} the loop"
