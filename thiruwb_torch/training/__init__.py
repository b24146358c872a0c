"""Training unrolled detectors with Lightning, which only this package imports."""

from thiruwb_torch.training.fit import train
from thiruwb_torch.training.module import DetectorTraining
from thiruwb_torch.training.recipe import Recipe, cosine_decay

__all__ = ["DetectorTraining", "Recipe", "cosine_decay", "train"]
