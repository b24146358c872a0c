"""The responses that were estimated from a capture."""

import math
from typing import TYPE_CHECKING

import numpy as np

from thiruwb_torch.recordings.captures.findings import Finding
from thiruwb_torch.reports.figures import BLUE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 64


def plot_responses(users: list[Finding]) -> "Figure":
    """Draw a panel for each user, packet after packet."""
    from matplotlib.figure import Figure

    shown = users[:_MOST_PANELS]
    most_columns = 3 if len(shown) <= 12 else 6
    columns = min(len(shown), most_columns)
    rows = math.ceil(len(shown) / columns)
    inches = (max(5, 3.4 * columns), 0.8 + 2.1 * rows)
    figure = Figure(figsize=inches, layout="constrained")

    title = "Estimated responses"
    if len(shown) < len(users):
        title += f", the first {len(shown)} of {len(users)}"
    figure.suptitle(title)
    figure.supxlabel("delay from the first path (chips)", fontsize="medium")
    figure.supylabel("magnitude (the recording's units)", fontsize="medium")

    has_several_packets = users[-1].packet > 0
    for place, user in enumerate(shown, 1):
        name = f"user {user.user}"
        if has_several_packets:
            name = f"packet {user.packet}, {name}"
        _draw_panel(figure.add_subplot(rows, columns, place), user, name)
    return figure


def _draw_panel(axes: "Axes", user: Finding, name: str) -> None:
    """Draw the magnitude of a user's response, or say that the user is absent."""
    response = user.response
    first_path = user.start_chips
    first_tap = user.response_start_chips
    if response is None or first_path is None or first_tap is None:
        axes.set(xticks=[], yticks=[])
        axes.set_title(f"{name}: absent", fontsize="small")
        return

    step = user.response_step_chips or 1
    delays = first_tap - first_path + step * np.arange(len(response))
    axes.plot(delays, np.abs(response), ".-", color=BLUE, linewidth=1, markersize=3)
    found = f"chip {first_path:,.1f}, {user.offset_khz:+.1f} kHz, {user.snr_db:.1f} dB"
    axes.set_title(f"{name}: {found}", fontsize="small")
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3, linewidth=0.6)
