"""The shapes in public signatures. An axis has one length within a call, and # marks one that may broadcast.

`frames` are those of one symbol, and `pulses` are a user's symbols × frames in time order. `observed` is `users`, or 1
where only user 0 is wanted.
"""

from typing import TypeAlias

from jaxtyping import Float, Inexact, Integer, Real, Shaped
from torch import Tensor

Taps: TypeAlias = Inexact[Tensor, "batch users taps"]
Responses: TypeAlias = Shaped[Tensor, "draws taps"]
Delays: TypeAlias = Integer[Tensor, "batch users"]
Signal: TypeAlias = Shaped[Tensor, "batch chips"]
PerPacket: TypeAlias = Real[Tensor, "#batch"] | Real[Tensor, ""]
PerUser: TypeAlias = Real[Tensor, "users"]
PerBit: TypeAlias = Real[Tensor, "batch users symbols"]
InTimeOrder: TypeAlias = Real[Tensor, "batch users pulses"]
BitsByIteration: TypeAlias = Float[Tensor, "iterations batch users symbols"]
PulsesByIteration: TypeAlias = Float[Tensor, "iterations batch users pulses"]
PerPulse: TypeAlias = Float[Tensor, "#observed #frames batch #symbols"]
PulsePriors: TypeAlias = Float[Tensor, "users #frames batch symbols"]
BitTotals: TypeAlias = Float[Tensor, "observed 1 batch symbols"]
PerMessageBit: TypeAlias = Real[Tensor, "batch users message_bits"]
Messages: TypeAlias = Real[Tensor, "*words message_bits"]
Words: TypeAlias = Real[Tensor, "*words length"]
Interleavers: TypeAlias = Real[Tensor, "users symbols"]
Pilots: TypeAlias = Real[Tensor, "batch users pilots"]
Profile: TypeAlias = Real[Tensor, "taps"]
SymbolLlrs: TypeAlias = Float[Tensor, "batch users sent"]
Sent: TypeAlias = Real[Tensor, "batch users sent"]
OnTheTimeAxis: TypeAlias = Float[Tensor, "batch chips parts"]
