from thiruwb_torch.channels.base import Channel, ChannelSet, FlatChannel
from thiruwb_torch.channels.ieee3a import Ieee3a
from thiruwb_torch.channels.ieee4a import Ieee4a
from thiruwb_torch.checks import InputError
from thiruwb_torch.detectors.base import Detection, Detector, PulseDetector
from thiruwb_torch.detectors.cost import multiplications
from thiruwb_torch.detectors.exact import Exact
from thiruwb_torch.detectors.gaussian import GaussianApproximation
from thiruwb_torch.detectors.hybrid import Hybrid
from thiruwb_torch.detectors.linear import Decorrelator, Lmmse
from thiruwb_torch.detectors.mrc import MrcRake, single_user_ber
from thiruwb_torch.detectors.optimal import Optimal
from thiruwb_torch.detectors.soft_cancellation import SoftCancellation
from thiruwb_torch.detectors.symbol import SymbolDetector
from thiruwb_torch.detectors.turbo import TurboDetector
from thiruwb_torch.link.link import Link
from thiruwb_torch.link.system import System
from thiruwb_torch.rake.collisions import Collisions
from thiruwb_torch.rake.observation import Observation
from thiruwb_torch.rake.rake import Rake, count_collisions
from thiruwb_torch.simulation.packets import Packets, simulate
from thiruwb_torch.simulation.scenario import Scenario
from thiruwb_torch.evaluation.results import Results, Row, load_results
from thiruwb_torch.evaluation.sweep import Stop
from thiruwb_torch.reports.ber_plot import plot_ber
from thiruwb_torch.run import Interrupted, evaluate
from thiruwb_torch.detectors.checkpoint import load_detector, save_detector
