"""Turbo multiuser detection for time-hopping impulse-radio UWB.

An LLR is log P(+1)/P(−1), the noise variance σ² is per chip and real dimension, and SNR = E₀/σ². The public API is
the names below, and those of `thiruwb_torch.training`. Each is imported when it is first used, so that a
command can answer before torch has loaded.
"""

import lazy_loader

from thiruwb_torch._released import modules as _moved_modules
from thiruwb_torch._version import __version__ as __version__

# The names and their homes stand in __init__.pyi, where editors and type checkers find them too.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_moved_modules.install()
