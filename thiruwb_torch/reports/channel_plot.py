"""A channel file as it was read."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from thiruwb_torch.channels.base import Channel, DelayProfile
from thiruwb_torch.reports.figures import BLUE, GREEN, RED, new_axes, save_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RANGE_DB = 70
_SIZE = (7.2, 4.2)


def write_channel_plot(channel: Channel, folder: Path) -> None:
    """Write channel.png, if the channel came from files."""
    if channel.profile is not None:
        save_figure(plot_profile(channel.profile, channel.name), folder / "channel.png")


def plot_profile(profile: DelayProfile, name: str) -> "Figure":
    """Draw the mean power against the delay, and shade the part that is kept."""
    title = (
        f"Mean power-delay profile as read: {name}\n"
        "It should rise at the first path, and die away before the cut"
    )
    xlabel = "delay from the first path (ns)"
    figure, axes = new_axes(xlabel, "power (dB under the peak)", title, _SIZE)

    power = profile.power / profile.power.max()
    least_power = 10 ** (-_RANGE_DB / 10)
    power_db = 10 * np.log10(np.maximum(power, least_power))
    axes.plot(profile.delays_ns, power_db, drawstyle="steps-mid", color=BLUE, lw=1)

    cut_ns = profile.kept_ns
    dashed: dict[str, Any] = {"linewidth": 1, "linestyle": "--"}
    axes.axvspan(0, cut_ns, color=GREEN, alpha=0.08, label="kept")
    axes.axvline(0, color=GREEN, label="first path", **dashed)
    axes.axvline(cut_ns, color=RED, label=f"cut, {cut_ns:g} ns", **dashed)

    floor_db = np.quantile(power_db[1:-1], 0.01)
    axes.set_ylim(max(-_RANGE_DB, floor_db - 10), 3)
    axes.legend(fontsize=8, loc="best")
    return figure
