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
    """The joint maximum a posteriori detector, which enumerates all coupled bits.

    Those are the users' bits of one symbol if frames do not interfere, and otherwise
    all bits of the packet. More than 16 are refused. It maps an `Observation` to a
    `Detection` of [1, batch, users, symbols].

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

    def forward(
        self, observation: Observation, prior: PerBit | None = None
    ) -> Detection:
        """Return the posterior LLRs, given optional priors [batch, users, symbols]."""
        model = observation.joint_model()
        bits = model.coupled_bits
        if bits > MAX_COUPLED_BITS:
            raise InputError(
                f"Optimal would enumerate {bits} coupled bits, past the limit of "
                f"{MAX_COUPLED_BITS}. Use ep (ExpectationPropagation), or fewer users. "
                "In a scenario lower system.users (and system.symbols, with delays or "
                "without a guard), or use chip_sic or sic"
            )
        noise = observation.chip_noise_variance[:, None, None]
        gram = model.gram() / noise[..., None]
        matched = model.to_groups(model.matched) / noise
        prior = checked_prior(prior, observation)
        if prior is None:
            priors = torch.zeros_like(matched)
        else:
            priors = model.to_groups(prior).to(gram)

        signs = _sign_table(bits, gram.dtype, gram.device)
        bytes_of_a_group = 2**bits * gram.element_size() * (2 * bits + 4)
        chunk = max(1, budget_bytes(self._memory_mb, gram.device) // bytes_of_a_group)
        chunks = [part.flatten(0, 1).split(chunk) for part in (matched, gram, priors)]
        extrinsic = torch.cat(
            [_extrinsic(signs, *parts) for parts in zip(*chunks, strict=True)]
        )
        llr = model.from_groups(extrinsic.view_as(priors) + priors)
        return Detection(llr[None].to(noise.dtype))

    def multiplications(self, observation: Observation) -> PerBit:
        users, _, batch, symbols = observation.shape
        bits = observation.joint_model().coupled_bits
        # Each of the 2ⁿ hypotheses costs n² + 2n, which its n bits share.
        each = 2.0 ** min(bits, 100) * (bits + 2)
        device = observation.chip_noise_variance.device
        return torch.full((batch, users, symbols), each, device=device)


def _extrinsic(signs: Tensor, matched: Tensor, gram: Tensor, priors: Tensor) -> Tensor:
    """Return the exact extrinsic LLRs [groups, n], given z and G over σ²."""
    # Past this a prior is as good as certain, and would only round the samples away.
    most_evidence = matched.abs().sum(1) + gram.abs().sum((1, 2))
    limit = 2 * most_evidence.detach()[:, None] + 100
    priors = priors.clamp(-limit, limit)
    linear = matmul(signs, (matched + priors / 2).T)
    quadratic = (matmul(signs, gram) * signs).sum(-1).T
    log_weight = linear - quadratic / 2  # [hypotheses, groups]
    llr = []
    for bit in range(signs.shape[1]):
        by_sign = log_weight.view(-1, 2, 2**bit, len(gram)).transpose(0, 1)
        plus, minus = _log_sum_exp(by_sign.flatten(1, 2), 1)
        llr.append(plus - minus)
    return torch.stack(llr, -1) - priors


def _log_sum_exp(values: Tensor, dim: int) -> Tensor:
    """Return `torch.logsumexp` of finite values, but faster.

    It has no passes for infinities, and avoids the slow path of an exp that underflows.
    """
    peak = values.detach().amax(dim, keepdim=True)
    return (values - peak).clamp_(min=-60).exp_().sum(dim).log() + peak.squeeze(dim)


def _sign_table(bits: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return all 2^bits hypotheses, as rows of ±1."""
    hypothesis = torch.arange(2**bits, device=device, dtype=torch.int32)[:, None]
    place = torch.arange(bits, device=device, dtype=torch.int32)
    is_set = (hypothesis >> place) & 1
    return (1 - 2 * is_set).to(dtype)
