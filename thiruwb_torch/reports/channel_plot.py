"""A channel file as it was read."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from thiruwb_torch.channels.base import Channel, DelayProfile
from thiruwb_torch.reports.figures import COLOURS, new_axes, save_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RANGE_DB = 70


def write_channel_plot(channel: Channel, folder: Path) -> None:
    """channel.png, if the channel came from files."""
    if channel.profile is not None:
        save_figure(plot_profile(channel.profile, channel.name), folder / "channel.png")


def plot_profile(profile: DelayProfile, name: str) -> "Figure":
    title = (
        f"Mean power-delay profile as read: {name}\n"
        "It should rise at the first path, and die away before the cut"
    )
    figure, axes = new_axes(
        "delay from the first path (ns)", "power (dB under the peak)", title, (7.2, 4.2)
    )
    level = 10 * np.log10(
        np.maximum(profile.power / profile.power.max(), 10 ** (-_RANGE_DB / 10))
    )
    axes.plot(
        profile.delays_ns, level, drawstyle="steps-mid", color=COLOURS[1], linewidth=1
    )
    axes.axvspan(0, profile.kept_ns, color=COLOURS[2], alpha=0.08, label="kept")
    axes.axvline(0, color=COLOURS[2], linewidth=1, linestyle="--", label="first path")
    axes.axvline(
        profile.kept_ns,
        color=COLOURS[0],
        linewidth=1,
        linestyle="--",
        label=f"cut, {profile.kept_ns:g} ns",
    )
    axes.set_ylim(max(-_RANGE_DB, np.quantile(level[1:-1], 0.01) - 10), 3)
    axes.legend(fontsize=8, loc="best")
    return figure
