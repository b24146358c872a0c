"""The way on from a file that no setting can read."""

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.measured.response import NoChannel

_FROM_ARRAYS = """\
For a layout that is not read, load the arrays yourself. Save them as .npy, or as a long table with a row for each ray
under the header frame,delay_ns,power_db,phase_deg. Or build the channel in Python:
    import torch, thiruwb_torch as uwb
    # From taps, [responses, taps], one chip apart from the first path on:
    channel = uwb.ChannelSet(torch.tensor(taps))
    # From rays, with gain (linear) and delay_ns (from the first arrival) as [responses, rays], padded with zeros:
    rays = uwb.Rays(len(gain), torch.arange(len(gain)), torch.tensor(delay_ns).float(), torch.tensor(gain).cfloat())
    channel = uwb.ChannelSet(rays.to_taps(taps=40, period_ns=2.0))"""


def with_a_way_on(error: InputError) -> InputError:
    """Return a refusal, with the lines that build a channel from arrays unless it names a setting that mends it."""
    if "channel." in str(error).rpartition(";")[2] and not isinstance(error, NoChannel):
        return error
    return type(error)(f"{error}.\n{_FROM_ARRAYS}")
