"""The joint maximum a posteriori detector."""

import torch
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import matmul
from thiruwb_torch._support.checks import InputError, require_memory_budget
from thiruwb_torch._support.devices import budget_bytes
from thiruwb_torch.detectors.base import Detection, checked_prior
from thiruwb_torch.detectors.joint.gaussian_beliefs import OnTheJointModel
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit

MAX_COUPLED_BITS = 16


class Optimal(OnTheJointModel):
    """The joint maximum a posteriori detector, which enumerates the bits that are coupled with each other.

    Those are the users' bits of one symbol if frames do not interfere, and otherwise all bits of the packet. More than
    16 are refused. It maps an `Observation` to a `Detection` of [1, batch, users, symbols].

    Args:
        memory_mb: The memory for one chunk of the enumeration. None suits the device.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> llr = Optimal()(packets.observe(snr_db=20)).llr
        >>> llr.shape, bool((llr * packets.bits > 0).all())
        (torch.Size([2, 5, 200]), True)
    """

    _derived = ("_memory_mb",)

    def __init__(self, *, memory_mb: float | None = None) -> None:
        super().__init__()
        self._memory_mb = require_memory_budget(memory_mb)

    def forward(self, observation: Observation, prior: PerBit | None = None) -> Detection:
        """Return the posterior LLRs, given optional priors [batch, users, symbols]."""
        model = observation.joint_model()
        bits = model.coupled_bits
        if bits > MAX_COUPLED_BITS:
            raise InputError(
                f"Optimal would enumerate {bits} coupled bits, past the limit of {MAX_COUPLED_BITS}. Lower "
                "system.users (and system.symbols, with delays or without a guard), or use ep, chip_sic or sic"
            )
        (users, _, batch, symbols), (gram, statistic) = observation.shape, model.dense()
        variance = observation.chip_noise_variance.repeat_interleave(len(gram) // batch)[:, None]
        statistic, gram, known = statistic / variance, gram / variance[..., None], checked_prior(prior, observation)
        priors = torch.zeros_like(statistic) if known is None else known.mT.reshape(-1, bits).to(gram)
        signs = _sign_table(bits, gram.dtype, gram.device)
        chunk = max(1, budget_bytes(self._memory_mb, gram.device) // (gram.element_size() * (2 * bits + 4)) >> bits)
        parts = zip(statistic.split(chunk), gram.split(chunk), priors.split(chunk), strict=True)
        llr = torch.cat([_extrinsic(signs, *part) for part in parts]) + priors
        return Detection(llr.view(1, batch, symbols, users).mT.to(observation.samples.dtype))

    def multiplications(self, observation: Observation) -> PerBit:
        users, _, batch, symbols = observation.shape
        # Each of the 2ⁿ hypotheses costs n² + 2n, which its n bits share.
        bits = observation.joint_model().coupled_bits
        return torch.full(
            (batch, users, symbols), 2.0 ** min(bits, 100) * (bits + 2), device=observation.samples.device
        )


def _extrinsic(signs: Tensor, statistic: Tensor, gram: Tensor, priors: Tensor) -> Tensor:
    # Past this a prior is as good as certain, and would only round the samples' terms away.
    limit = 2 * (statistic.abs().sum(1) + gram.abs().sum((1, 2))).detach()[:, None] + 100
    priors = priors.clamp(-limit, limit)
    log_weight = matmul(signs, (statistic + priors / 2).T) - (matmul(signs, gram) * signs).sum(-1).T / 2
    llr = []
    for bit in range(signs.shape[1]):
        halves = log_weight.view(-1, 2, 2**bit, len(gram)).transpose(0, 1).flatten(1, 2)
        plus, minus = _log_sum_exp(halves, 1)
        llr.append(plus - minus)
    return torch.stack(llr, -1) - priors


def _log_sum_exp(values: Tensor, dim: int) -> Tensor:
    """torch.logsumexp for finite values, without its passes for infinities or the slow path of exp that underflows."""
    peak = values.detach().amax(dim, keepdim=True)
    return (values - peak).clamp_(min=-60).exp_().sum(dim).log() + peak.squeeze(dim)


def _sign_table(bits: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """All 2^bits rows of ±1."""
    pattern = torch.arange(2**bits, device=device, dtype=torch.int32)[:, None]
    return (1 - 2 * ((pattern >> torch.arange(bits, device=device, dtype=torch.int32)) & 1)).to(dtype)
