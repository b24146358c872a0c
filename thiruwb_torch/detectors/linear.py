"""Linear multiuser detectors on the combined samples, with their true noise covariance."""

import torch
from torch import Tensor

from thiruwb_torch.detectors.base import Detection, Detector
from thiruwb_torch.detectors.joint import as_bits, joint_model
from thiruwb_torch.rake.observation import Observation

_DECORRELATOR_RIDGE = 1e-10


class _Linear(Detector):
    """With M = (R + ridge)⁻¹, the estimate is M·z and the LLR of bit k is 2·(M·z)ₖ / (σ²·Mₖₖ)."""

    def forward(self, observation: Observation) -> Detection:
        model = joint_model(observation.collisions)
        variance = observation.chip_noise_variance.to(model.gram.dtype)[:, None, None]
        diagonal = model.gram.diagonal(dim1=-2, dim2=-1)
        inverse = torch.linalg.inv_ex(model.gram + torch.diag_embed(self._ridge(diagonal, variance))).inverse
        estimate = (inverse * model.statistic(observation)[..., None, :]).sum(-1)
        return Detection(as_bits(2 * estimate / (variance * inverse.diagonal(dim1=-2, dim2=-1)), observation))

    def _ridge(self, diagonal: Tensor, variance: Tensor) -> Tensor:
        raise NotImplementedError


class Lmmse(_Linear):
    """The linear minimum mean-square error detector. Its LLRs treat the remaining interference as Gaussian."""

    def _ridge(self, diagonal: Tensor, variance: Tensor) -> Tensor:
        return variance.expand_as(diagonal)


class Decorrelator(_Linear):
    """The zero-forcing detector. Bits whose signatures depend on the others' get LLRs near zero."""

    def _ridge(self, diagonal: Tensor, variance: Tensor) -> Tensor:
        relative = max(_DECORRELATOR_RIDGE, 8 * torch.finfo(diagonal.dtype).eps)
        return torch.where(diagonal > 0, relative * diagonal, 1)
