"""The rows of a standard comparison. Nothing here needs torch."""

from dataclasses import dataclass

OPTIMUM = "ml"


@dataclass(frozen=True, kw_only=True)
class ComparisonRow:
    """The result of one detector in one scenario of a comparison.

    It is an item of `Comparison.rows`, and a line of `comparison.csv`. A detector that
    refused the scenario has only its `note`, and None for each number.

    Attributes:
        scenario: The name of the case.
        detector: The detector's label.
        role: "yours", "rival", "reference" for the estimated optimum, or "bound".
        iterations: The number of iterations that it ran.
        bits: The number of scored bits.
        errors: The number of wrong bits.
        ber: The bit error rate.
        ber_low: The lower end of the BER's 95 % interval.
        ber_high: The upper end of that interval.
        best_rival: The rival with the fewest errors in this scenario at full quality.
        ratio: The BER over that of the best rival. Below 1 is better. It is NaN if the
            rival has too few errors for a ratio, and the interval still holds.
        ratio_low: The lower end of the ratio's paired 95 % interval.
        ratio_high: The upper end of that interval.
        verdict: "better" or "worse" if that interval excludes 1, and otherwise "not
            shown". A row that is not trusted, or whose detector is told more than the
            rivals, is never "better". The verdict is "refused" for a detector that did
            not run, and empty for the best rival, the reference and the bounds.
        parameters: The number of trained values.
        multiplications: The multiplications for one sent symbol in all iterations, if
            the detector counts them.
        time: The detector's time over that of the scenario's `sic`, measured in turns
            with it on one CPU thread.
        settings: The constants that tuning chose for a rival.
        note: Why the detector refused, or what to keep in mind about its result.
        trusted: False if the BER lies under a bound that holds for it, or is itself an
            uncertain bound.
        snr_db: The scenario's SNR.
        equal_time_rival: The rival with the fewest errors among those that take no more
            time, to within a fifth. It is empty if there is none.
        equal_time_ratio: As `ratio`, but against that rival.
        equal_time_ratio_low: The lower end of its interval.
        equal_time_ratio_high: The upper end of its interval.
        equal_time_verdict: As `verdict`, but against that rival.
        ml_ratio: As `ratio`, but against the estimated optimum. It is None in a
            scenario that has none.
        ml_ratio_low: The lower end of its interval.
        ml_ratio_high: The upper end of its interval.
        ml_verdict: As `verdict`, but against the estimated optimum.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> row = uwb.compare({}, scenarios="paper").row("paper", "rake", "rival")
        >>> row.verdict, row.ratio_low > 3
        ('worse', True)
    """

    scenario: str
    detector: str
    role: str
    iterations: int | None = None
    bits: int | None = None
    errors: int | None = None
    ber: float | None = None
    ber_low: float | None = None
    ber_high: float | None = None
    best_rival: str
    ratio: float | None = None
    ratio_low: float | None = None
    ratio_high: float | None = None
    verdict: str = ""
    parameters: int | None = None
    multiplications: float | None = None
    time: float | None = None
    settings: str = ""
    note: str = ""
    trusted: bool = True
    snr_db: float | None = None
    equal_time_rival: str = ""
    equal_time_ratio: float | None = None
    equal_time_ratio_low: float | None = None
    equal_time_ratio_high: float | None = None
    equal_time_verdict: str = ""
    ml_ratio: float | None = None
    ml_ratio_low: float | None = None
    ml_ratio_high: float | None = None
    ml_verdict: str = ""

    @property
    def is_best_rival(self) -> bool:
        """Whether this is the rival that the other rows are measured against."""
        return self.role == "rival" and self.detector == self.best_rival


@dataclass(frozen=True, kw_only=True)
class ComparisonPair:
    """One of your detectors against another, on the same packets of one scenario.

    It is an item of `Comparison.pairs`, and a line of `pairs.csv`.

    Attributes:
        scenario: The name of the case.
        detector: The label of the detector that is judged.
        other: The label of the one that it is set against.
        ratio: The BER of `detector` over that of `other`, or NaN if `other` has too
            few errors for a ratio.
        ratio_low: The lower end of the ratio's paired 95 % interval.
        ratio_high: The upper end of that interval.
        verdict: "better", "worse" or "not shown", as in a `ComparisonRow`. It is "not
            shown" if either detector may not be called better than a rival.
        note: What to keep in mind about the ratio.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> detectors = {"lmmse": uwb.Lmmse(), "rake": uwb.MrcRake()}
        >>> board = uwb.compare(detectors, scenarios="paper")
        >>> board.pair("paper", "rake", "lmmse").verdict
        'worse'
    """

    scenario: str
    detector: str
    other: str
    ratio: float
    ratio_low: float
    ratio_high: float
    verdict: str
    note: str = ""
