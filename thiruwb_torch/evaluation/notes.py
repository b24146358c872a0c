"""What tables and plots say of values, shares and optima. It needs no torch."""

from typing import TYPE_CHECKING

from thiruwb_torch.evaluation.sights import note_on_sights, sights_in

if TYPE_CHECKING:
    from thiruwb_torch.evaluation.results import Results, Row

OVER_ALL_ANTENNAS = "total over all antennas"
# The share of symbols in which a search ran out of budget.
_UNSETTLED = "unsettled"
_OUT_OF_BUDGET = (
    "* The search ran out of budget in the unsettled symbols, so this estimate may be "
    "too low. Give it a larger width."
)


def title_of(label: str, results: "Results") -> str:
    """Return a curve's name in a table."""
    return f"{label} (estimate)" if label in results.optima else label


def value_text(value: float | str) -> str:
    """Return a setting's number or name as a table shows it."""
    return value if isinstance(value, str) else f"{value:g}"


def varies_by_name(results: "Results") -> bool:
    """Return whether the values of the varied setting are names."""
    return any(isinstance(value, str) for value in results.values)


def has_several_antennas(results: "Results") -> bool:
    """Return whether the receiver has several antennas at any value of a sweep."""
    configs = results.config.get("by_value") or [results.config]
    systems = [config["resolved"].get("system", {}) for config in configs]
    return any(system.get("antennas", 1) > 1 for system in systems)


def unsettled_share(row: "Row") -> float:
    """Return the share of symbols in which a row's search ran out of budget."""
    return (row.shares or {}).get(_UNSETTLED, 0.0)


def budget_mark(row: "Row", results: "Results") -> str:
    """Return the mark on an estimated optimum whose search ran out of budget."""
    return " *" if row.detector in results.optima and unsettled_share(row) else ""


def advantages_of_optima(results: "Results") -> list[str]:
    """Return what an estimated optimum was given, and the detectors were not."""
    scenario = results.config["resolved"]
    is_estimated = scenario.get("estimation", "known") != "known"
    advantages = []
    if is_estimated or scenario.get("estimation_error_db") is not None:
        advantages.append("true taps")
    if scenario.get("impairments"):
        advantages.append("Gaussian noise alone")
    return advantages


def notes_on(results: "Results") -> list[str]:
    """Return the lines that stand under a table."""
    labels = dict.fromkeys(row.detector for row in results.rows)
    rows = [row for label in labels for row in results.curve(label) if row.shares]
    notes = [_shares_of(row, results) for row in rows]
    if any(budget_mark(row, results) for row in rows):
        notes.append(_OUT_OF_BUDGET)
    if has_several_antennas(results):
        level = "Eb/N0" if results.config.get("axis") == "ebn0_db" else "SNR"
        notes.append(f"The {level} is the {OVER_ALL_ANTENNAS}.")
    if unequal := note_on_sights(sights_in(results.config)):
        notes.append(unequal)
    return notes + [_what_it_is(label, results) for label in results.optima]


def percent(share: float) -> str:
    """Return a share in per cent, with two significant digits."""
    rounded = float(f"{100 * share:.2g}")
    return f"{rounded:g} %"


def _shares_of(row: "Row", results: "Results") -> str:
    level = getattr(row, results.config.get("axis", "snr_db"))
    value = "" if row.value is None else f", {results.varied}={value_text(row.value)}"
    shares = [f"{name} {percent(one)}" for name, one in (row.shares or {}).items()]
    return (
        f"{row.detector} at {level:g} dB{value}, shares of symbols: {', '.join(shares)}"
        f"{budget_mark(row, results)}"
    )


def _what_it_is(label: str, results: "Results") -> str:
    note = (
        f"{label} is a reference that is told the sent bits. It estimates the BER of "
        "maximum likelihood."
    )
    advantages = " and ".join(advantages_of_optima(results))
    return f"{note} It is given {advantages}." if advantages else note
