"""Which joint model some collisions need."""

from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.joint.banded import BandedModel
from thiruwb_torch.frontend.joint.model import JointModel, SymbolModel
from thiruwb_torch.link.pulses import frames_are_isolated


def joint_model(collisions: Collisions, whole: bool = False) -> JointModel:
    """`whole` is for `JointModel.dense`."""
    if _frames_are_isolated(collisions):
        return collisions.shared("symbol model", SymbolModel)
    return collisions.shared(("banded model", whole), lambda everyone: BandedModel(everyone, whole))


def coupled_bits(collisions: Collisions) -> int:
    users, _, _, symbols = collisions.pairs.shape
    return users if _frames_are_isolated(collisions) else users * symbols


def _frames_are_isolated(collisions: Collisions) -> bool:
    return frames_are_isolated(collisions.pulses.reach, collisions.taps.shape[2], collisions.pulses.chips_per_frame)
