"""Training unrolled detectors with Lightning, which only this package imports."""

from thiruwb_torch.training.fit import TrainingInterrupted, train
from thiruwb_torch.training.losses import BlockError, CrossEntropy
from thiruwb_torch.training.mix import Mix
from thiruwb_torch.training.module import DetectorTraining
from thiruwb_torch.training.recipe import Recipe, cosine_decay

__all__ = [
    "BlockError",
    "CrossEntropy",
    "DetectorTraining",
    "Mix",
    "Recipe",
    "TrainingInterrupted",
    "cosine_decay",
    "train",
]
