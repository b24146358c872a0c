"""The responses that were estimated from a capture."""

from typing import TYPE_CHECKING

import numpy as np

from thiruwb_torch.recordings.captures.findings import Finding
from thiruwb_torch.reports.figures import COLOURS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 64


def plot_responses(users: list[Finding]) -> "Figure":
    """A panel for each user, packet after packet."""
    from matplotlib.figure import Figure

    shown = users[:_MOST_PANELS]
    columns = min(len(shown), 3 if len(shown) <= 12 else 6)
    rows = -(-len(shown) // columns)
    figure = Figure(
        figsize=(max(5, 3.4 * columns), 0.8 + 2.1 * rows), layout="constrained"
    )
    figure.suptitle(
        "Estimated responses"
        + f", the first {len(shown)} of {len(users)}" * (len(shown) < len(users))
    )
    figure.supxlabel("delay from the first path (chips)", fontsize="medium")
    figure.supylabel("magnitude (the recording's units)", fontsize="medium")
    for place, one in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, place)
        title = f"packet {one.packet}, " * (users[-1].packet > 0) + f"user {one.user}: "
        if (
            one.response is None
            or one.start_chips is None
            or one.response_start_chips is None
        ):
            axes.set(xticks=[], yticks=[])
            axes.set_title(title + "absent", fontsize="small")
            continue
        delays = (
            one.response_start_chips
            - one.start_chips
            + (one.response_step_chips or 1) * np.arange(len(one.response))
        )
        axes.plot(
            delays,
            np.abs(one.response),
            color=COLOURS[1],
            linewidth=1,
            marker=".",
            markersize=3,
        )
        axes.set_title(
            f"{title}chip {one.start_chips:,.1f}, {one.offset_khz:+.1f} kHz, "
            f"{one.snr_db:.1f} dB",
            fontsize="small",
        )
        axes.set_ylim(bottom=0)
        axes.grid(alpha=0.3, linewidth=0.6)
    return figure
