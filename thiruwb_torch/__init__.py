"""Turbo multiuser detection for time-hopping impulse-radio UWB.

An LLR is log P(+1)/P(−1), the noise variance σ² is per chip and real dimension, and SNR = E₀/σ². The public API is
the names below, and those of `thiruwb_torch.training`.
"""

from thiruwb_torch.captures.capture import Capture, load_capture, save_capture
from thiruwb_torch.captures.noise import estimate_noise_variance
from thiruwb_torch.channels.base import Channel, ChannelSet, FlatChannel
from thiruwb_torch.channels.ieee3a import Ieee3a
from thiruwb_torch.channels.ieee4a import Ieee4a
from thiruwb_torch.channels.measured.load import load_channel
from thiruwb_torch.checks import InputError
from thiruwb_torch.detectors.base import Detection, Detector, PulseDetector
from thiruwb_torch.detectors.checkpoint import load_detector, save_detector
from thiruwb_torch.detectors.cost import multiplications
from thiruwb_torch.detectors.exact import Exact
from thiruwb_torch.detectors.gaussian import GaussianApproximation
from thiruwb_torch.detectors.hybrid import Hybrid
from thiruwb_torch.detectors.linear import Decorrelator, Lmmse
from thiruwb_torch.detectors.mrc import MrcRake, single_user_ber
from thiruwb_torch.detectors.optimal import Optimal
from thiruwb_torch.detectors.serial import SerialDetector
from thiruwb_torch.detectors.soft_cancellation import SoftCancellation
from thiruwb_torch.detectors.symbol import SymbolDetector
from thiruwb_torch.detectors.turbo import TurboDetector
from thiruwb_torch.evaluation.inspection import Inspection, inspect_llrs
from thiruwb_torch.evaluation.results import Results, load_results
from thiruwb_torch.evaluation.sweep import Stop
from thiruwb_torch.link.link import Link
from thiruwb_torch.link.system import System
from thiruwb_torch.rake.observation import Observation
from thiruwb_torch.rake.rake import Rake, count_collisions
from thiruwb_torch.reports.ber_plot import plot_ber
from thiruwb_torch.reports.llr_views import write_inspection
from thiruwb_torch.run import Interrupted, evaluate
from thiruwb_torch.simulation.packets import Packets, simulate
from thiruwb_torch.simulation.scenario import Scenario

__all__ = [
    "Capture",
    "Channel",
    "ChannelSet",
    "Decorrelator",
    "Detection",
    "Detector",
    "Exact",
    "FlatChannel",
    "GaussianApproximation",
    "Hybrid",
    "Ieee3a",
    "Ieee4a",
    "InputError",
    "Inspection",
    "Interrupted",
    "Link",
    "Lmmse",
    "MrcRake",
    "Observation",
    "Optimal",
    "Packets",
    "PulseDetector",
    "Rake",
    "Results",
    "Scenario",
    "SerialDetector",
    "SoftCancellation",
    "Stop",
    "SymbolDetector",
    "System",
    "TurboDetector",
    "count_collisions",
    "estimate_noise_variance",
    "evaluate",
    "inspect_llrs",
    "load_capture",
    "load_channel",
    "load_detector",
    "load_results",
    "multiplications",
    "plot_ber",
    "save_capture",
    "save_detector",
    "simulate",
    "single_user_ber",
    "write_inspection",
]
