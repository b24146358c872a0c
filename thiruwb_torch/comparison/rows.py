"""From entries to rows, each set against its case's best rival."""

from dataclasses import replace

from thiruwb_torch.comparison.cases import Case
from thiruwb_torch.comparison.entries import Entry, Standing
from thiruwb_torch.comparison.verdict import ratio_of
from thiruwb_torch.evaluation.standings import ComparisonRow


def rows_of(case: Case, yours: list[Entry], standing: Standing, quality: str) -> list[ComparisonRow]:
    """Yours first, then the rivals from the best down, and the bounds."""

    def row(entry: Entry) -> ComparisonRow:
        settings = ", ".join(f"{key}={value}" for key, value in entry.settings.items() if key != "iterations")
        named = ComparisonRow(
            scenario=case.name,
            detector=entry.label,
            role=entry.role,
            best_rival=standing.best,
            settings=settings,
            note=entry.note,
        )
        if not entry.counts:
            return replace(named, verdict="refused")
        counted = entry.counts[quality]
        named = replace(named, ber=counted.ber, ber_low=counted.ber_low, ber_high=counted.ber_high)
        if entry.role == "bound":
            return named
        named = replace(
            named,
            iterations=counted.iteration,
            bits=counted.bits,
            errors=counted.errors,
            parameters=entry.parameters,
            multiplications=entry.multiplications,
            time=entry.time,
        )
        if named.is_best_rival:
            return named
        # A folder may hold more packets than this quality asks for. The rival's on the same ones pair best with them.
        rivals = standing[standing.best].counts
        ratio = ratio_of(counted, next((one for one in rivals.values() if one.bits == counted.bits), rivals[quality]))
        return replace(named, ratio=ratio.value, ratio_low=ratio.low, ratio_high=ratio.high, verdict=ratio.verdict)

    stored = sorted(
        map(row, standing.entries),
        key=lambda one: (one.role == "bound", not one.is_best_rival, one.ber is None, one.ber or 0),
    )
    return [*map(row, yours), *stored]
