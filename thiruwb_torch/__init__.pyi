from ._kernels.soft_bits import soft_bits as soft_bits
from ._support.checks import InputError as InputError
from .channels.base import Channel as Channel, ChannelSet as ChannelSet, FlatChannel as FlatChannel
from .channels.ieee3a import Ieee3a as Ieee3a
from .channels.ieee4a import Ieee4a as Ieee4a
from .channels.measured.load import load_channel as load_channel
from .channels.rays import Rays as Rays
from .coding.base import Decoded as Decoded, Fec as Fec
from .coding.convolutional import Convolutional as Convolutional
from .coding.interleaved import InterleavedCode as InterleavedCode, SymbolCode as SymbolCode
from .coding.ldpc import Ldpc as Ldpc
from .comparison.cases import Case as Case, suite as suite
from .comparison.run import compare as compare
from .detectors.base import (
    Detection as Detection,
    Detector as Detector,
    PulseDetector as PulseDetector,
    multiplications as multiplications,
)
from .detectors.checkpoint import (
    load_detector as load_detector,
    save_detector as save_detector,
    shipped_weights as shipped_weights,
)
from .detectors.chip_cancellation import ChipCancellation as ChipCancellation
from .detectors.cleaners.base import Cleaner as Cleaner
from .detectors.cleaners.fixed import (
    Blanking as Blanking,
    Huber as Huber,
    KnownImpulses as KnownImpulses,
    LocalVariance as LocalVariance,
    Notch as Notch,
    Robust as Robust,
)
from .detectors.cleaners.learned import LearnedCleaner as LearnedCleaner
from .detectors.coded import CodedDetector as CodedDetector
from .detectors.exact import Exact as Exact
from .detectors.gaussian import GaussianApproximation as GaussianApproximation
from .detectors.graph.amp import Amp as Amp
from .detectors.graph.gepnet import GepNet as GepNet
from .detectors.graph.learned_amp import LearnedAmp as LearnedAmp
from .detectors.graph.oamp_net import OampNet as OampNet
from .detectors.graph.state_evolution import amp_state_evolution as amp_state_evolution
from .detectors.hybrid import Hybrid as Hybrid
from .detectors.iterative import Iteration as Iteration, IterativeDetector as IterativeDetector, Loop as Loop
from .detectors.joint.gaussian_beliefs import ExpectationPropagation as ExpectationPropagation, MmsePic as MmsePic
from .detectors.joint.linear import Decorrelator as Decorrelator, Lmmse as Lmmse
from .detectors.joint.optimal import Optimal as Optimal
from .detectors.layered import LayeredDetector as LayeredDetector
from .detectors.mrc import MrcRake as MrcRake, single_user_ber as single_user_ber
from .detectors.needs import Needs as Needs
from .detectors.schedule import Step as Step
from .detectors.search.k_best import KBest as KBest
from .detectors.search.search import Search as Search
from .detectors.serial import SerialDetector as SerialDetector
from .detectors.setup import Setup as Setup
from .detectors.showing import show as show
from .detectors.soft_cancellation import SoftCancellation as SoftCancellation
from .detectors.subtraction import FrameSubtraction as FrameSubtraction
from .detectors.symbol import SymbolDetector as SymbolDetector
from .detectors.turbo import TurboDetector as TurboDetector
from .estimation.estimator import ChannelEstimator as ChannelEstimator
from .evaluation.comparison_rows import ComparisonPair as ComparisonPair, ComparisonRow as ComparisonRow
from .evaluation.error_split import ErrorSplit as ErrorSplit
from .evaluation.fixed_data import FixedData as FixedData
from .evaluation.inspection import Inspection as Inspection, inspect_llrs as inspect_llrs
from .evaluation.intervals import ber_interval as ber_interval
from .evaluation.paired import Measured as Measured
from .evaluation.results import Results as Results, Row as Row, load_results as load_results
from .evaluation.seeds import average as average
from .evaluation.standings import Comparison as Comparison
from .evaluation.sweep import Stop as Stop
from .evaluation.tally import Estimate as Estimate
from .frontend.chips import Chips as Chips, Expected as Expected
from .frontend.collisions import Collisions as Collisions
from .frontend.edges import Edges as Edges
from .frontend.graph import BitGraph as BitGraph
from .frontend.joint.model import JointModel as JointModel
from .frontend.linear import LinearModel as LinearModel
from .frontend.observation import Observation as Observation
from .frontend.rake import Rake as Rake, count_collisions as count_collisions
from .frontend.sources import ChipSource as ChipSource
from .impairments.adc import Adc as Adc
from .impairments.base import Air as Air, Impairment as Impairment
from .impairments.interference import HiddenUsers as HiddenUsers, Impulsive as Impulsive, Tone as Tone, Wifi as Wifi
from .link.alphabet import Alphabet as Alphabet
from .link.link import Link as Link
from .link.pulses import Pulses as Pulses, per_bit as per_bit
from .link.system import System as System
from .modulation.base import Modulation as Modulation
from .modulation.bursts import BpmBpsk as BpmBpsk
from .modulation.ppm import Ppm as Ppm
from .recordings.captures.capture import Capture as Capture, load_capture as load_capture, save_capture as save_capture
from .recordings.captures.noise import estimate_noise_variance as estimate_noise_variance
from .recordings.captures.samples import Samples as Samples
from .recordings.hrp.fields import with_fcs as with_fcs
from .recordings.hrp.find import FoundFrame as FoundFrame, find_frames as find_frames
from .recordings.hrp.frame import HrpFrame as HrpFrame
from .reports.ber_plot import plot_ber as plot_ber
from .reports.llr_plots import plot_llrs as plot_llrs
from .reports.llr_views import write_inspection as write_inspection
from .simulation.optimum import EstimatedOptimum as EstimatedOptimum
from .simulation.packets import Packets as Packets, simulate as simulate
from .simulation.scenario import Scenario as Scenario
from .sweeps.fixed import evaluate_data as evaluate_data
from .sweeps.run import Interrupted as Interrupted, evaluate as evaluate
from .sweeps.varied import vary as vary

__all__: list[str]
__version__: str
from .channels.layout import Sampling as Sampling
from .channels.pulse_shapes import Doublet as Doublet, RootRaisedCosine as RootRaisedCosine, Sinc as Sinc
from .channels.rayleigh import Rayleigh as Rayleigh
