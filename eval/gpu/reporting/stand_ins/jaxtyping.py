"""The shape annotations of jaxtyping, which here check nothing."""

from typing import Any

IS_A_STAND_IN = True


class Shaped:
    def __class_getitem__(cls, array_and_axes: tuple[Any, str]) -> Any:
        array_type, _ = array_and_axes
        return array_type


Float = Inexact = Integer = Real = Shaped
