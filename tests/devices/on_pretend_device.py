"""Every feature on the pretend device must give what it gives on the CPU. test_devices.py runs this file apart."""

import contextlib
import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.captures.air import detect, on_air
from tests.devices import pretend
from tests.devices.against_cpu import checks
from tests.devices.against_cpu.cases import with_the_learned_cleaner
from tests.expected import untrained_weights, weights_from_elsewhere
from tests.helpers import PULSE_DETECTORS, budget, counts, random_channel, small_link, small_scenario, turbo
from tests.hrp import air as frames
from thiruwb_torch._kernels import repeatable
from thiruwb_torch.comparison import cases, trial
from thiruwb_torch.comparison.entries import UNPAIRED
from thiruwb_torch.evaluation.blocks import BlockRunner, seed_block
from thiruwb_torch.recordings.captures.detect import detect_capture
from thiruwb_torch.recordings.captures.pilots.acquire import Search
from thiruwb_torch.sweeps.routing import choose_route
from thiruwb_torch.training import DetectorTraining, Recipe

pytestmark = [untrained_weights, weights_from_elsewhere]
SCENARIOS = {
    "grid": small_scenario(estimation_error_db=-20, score="all"),
    "list": small_scenario("delays", complex_taps=True, chips_per_frame=14),
    "3a": uwb.Scenario(
        system=uwb.System(users=3, symbols=2), channel=uwb.Ieee3a(2, shadowing=True), rake=uwb.Rake(5, "strongest")
    ),
    "4a": uwb.Scenario(system=uwb.System(users=3, symbols=2, code="short"), channel=uwb.Ieee4a(4, taps=25)),
    "short": small_scenario(code="short"),
    "own code": small_scenario(code={"signatures": [[2, 1], [1, -1], [0, 1]]}),
    "heavy": small_scenario("inter_frame", users=5, symbols=1),
    "sampled": uwb.Scenario(
        system=uwb.System(users=3, symbols=2, chips_per_frame=24, antennas=2, samples_per_chip=2, timing="continuous"),
        channel=uwb.Ieee4a(3, taps=8),
        rake=uwb.Rake(4),
        pulse=lambda time: torch.exp(-(time**2)),
    ),
}
CROWDED = small_scenario(users=24, symbols=2, score="all")


class Mine(uwb.PulseDetector):
    """A user's own, with a parameter and a buffer that both have an axis."""

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(1))
        self.register_buffer("floor", torch.full((1,), 0.1))

    def forward(self, observation, prior):
        residual = observation.samples - observation.collisions.interference(torch.tanh(self.gain * prior / 2))
        return 2 * observation.amplitude * residual / (observation.noise_variance + self.floor)


def learners():
    loaded = {
        "chip_layered": uwb.LayeredDetector(uwb.ChipCancellation(), groups=2, learn=True),
        "chip_sic": uwb.TurboDetector(uwb.ChipCancellation(), learn=True),
        "ep": uwb.ExpectationPropagation(learn=True),
        "amp": uwb.Amp(3, learn=True),
        "learned_amp": uwb.load_detector("learned_amp", detector=uwb.LearnedAmp(3)),
    }
    return {
        "mine": uwb.TurboDetector(Mine()),
        "pic": uwb.MmsePic(learn=True),
        **loaded,
        **{name: turbo(name, learn=True) for name in PULSE_DETECTORS},
    }


def detectors():
    fixed = {"rake": uwb.MrcRake(), "lmmse": uwb.Lmmse(), "decorrelator": uwb.Decorrelator(), "optimal": uwb.Optimal()}
    return learners() | fixed


@pytest.fixture(scope="module", autouse=True)
def _installed():
    pretend.install()


@pytest.fixture(autouse=True)
def _few_draws(monkeypatch):
    monkeypatch.setattr("thiruwb_torch.evaluation.fading._DRAWS_AT_ONCE", 16)
    monkeypatch.setattr("thiruwb_torch.evaluation.fading._MOST_FOR_FADES", 2)


@pytest.fixture(autouse=True, params=["like CUDA", "like MPS"])
def has_double(request, monkeypatch):
    """Like CUDA, all runs as with `deterministic=true`. Like MPS, torch's own medians and running sums are used."""
    torch.use_deterministic_algorithms(request.param == "like CUDA")
    if request.param == "like MPS":
        # The CPU too, so that both sides round alike.
        monkeypatch.setattr("thiruwb_torch._support.devices._SINGLE_PRECISION_ONLY", {pretend.NAME, "cpu"})
        monkeypatch.setattr("thiruwb_torch._kernels.tables._SHORT_SUM", 0)
    yield request.param == "like CUDA"
    pretend.raise_late_refusals()


def on_both(run):
    return run(torch.device(pretend.NAME)), run(torch.device("cpu"))


def test_the_device_is_strict(has_double):
    there = torch.ones(2, device=pretend.NAME)
    assert (there * torch.tensor(2.0))[torch.tensor([1])].tolist() == [2]
    with pytest.raises(RuntimeError, match="one device"):
        there + torch.ones(2)
    with pytest.raises(RuntimeError, match="CPU generator"):
        there.normal_(generator=torch.Generator().manual_seed(1))
    with pytest.raises(TypeError, match="to numpy"):
        there.numpy()
    with contextlib.nullcontext() if has_double else pytest.raises(TypeError, match="double precision"):
        there.double()


like_cuda = pytest.mark.parametrize("has_double", ["like CUDA"], indirect=True)


@like_cuda
@pytest.mark.parametrize(
    "operation",
    [
        lambda values: values.cumsum(1),
        lambda values: values.median(1),
        lambda values: values.kthvalue(1),
        lambda values: values.histc(),
        lambda values: torch.nn.functional.pad(values, (1, 1), "reflect").sum().backward(),
        lambda values: torch.nn.functional.conv1d(values, values[None]),
    ],
)
def test_the_device_refuses_what_cuda_does_not_repeat_or_rounds(operation, has_double):
    def run():
        operation(torch.ones(2, 3).to(pretend.NAME).requires_grad_())
        pretend.raise_late_refusals()

    with pytest.raises(RuntimeError, match="on CUDA"):
        run()


@like_cuda
@pytest.mark.parametrize("shape", [(1, 1), (2, 8), (7, 33)])
@pytest.mark.parametrize("dim", [0, 1, -1])
def test_the_repeatable_operations_are_torchs_own(shape, dim, has_double):
    here = torch.randn(shape, generator=torch.Generator().manual_seed(0)).round(decimals=1)
    there, size = here.to(pretend.NAME), shape[dim]
    assert_close(repeatable.running_sum(there, dim).cpu(), here.cumsum(dim))
    assert torch.equal(repeatable.median(there, dim).cpu(), here.median(dim).values)
    assert torch.equal(repeatable.kth_smallest(there, size, dim).cpu(), here.amax(dim))


@pytest.mark.parametrize(
    ("name", "estimator"),
    [*((name, "counting") for name in SCENARIOS), ("grid", "importance"), ("short", "importance")],
)
def test_sweeps(name, estimator):
    options = {"stop": budget(40), "estimator": estimator, "block_packets": 20}
    found, expected = on_both(lambda device: uwb.evaluate(SCENARIOS[name], detectors(), 4, device=device, **options))
    assert found.device.startswith(pretend.NAME)
    assert counts(found) == counts(expected)
    assert [row.ber for row in found.rows] == pytest.approx([row.ber for row in expected.rows], rel=1e-4)


@pytest.mark.parametrize("name", ["grid", "list"])
@pytest.mark.parametrize("label", learners())
def test_training_steps(name, label):
    def step(device):
        recipe = Recipe(batch_bits=60)
        module = DetectorTraining(SCENARIOS[name], learners()[label], [2, 6], recipe, torch.optim.SGD).to(device)
        loss = module._step("training", 0)[0]
        return [gradient.cpu() for gradient in torch.autograd.grad(loss, list(module.parameters()))]

    assert_close(*on_both(step), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("label", ["mine", "hybrid", "lmmse", "chip_sic", "ep"])
def test_inspection(label):
    detector = detectors()[label]
    found, expected = on_both(lambda device: uwb.inspect_llrs(SCENARIOS["3a"], detector, 4, bits=20, device=device))
    np.testing.assert_allclose(found.llr, expected.llr, rtol=1e-3, atol=1e-3)
    assert all(parameter.device.type == "cpu" for parameter in detector.parameters())


@pytest.mark.parametrize("name", ["grid", "list", "crowded"])
def test_searches(name):
    scenario = SCENARIOS.get(name, CROWDED)
    chosen = {"search": uwb.Search(uwb.Amp(2), 256), "k_best": uwb.KBest(4), "ml": uwb.EstimatedOptimum(256)}
    options = {"stop": budget(24), "block_packets": 4}
    found, expected = on_both(lambda device: uwb.evaluate(scenario, chosen, 4, device=device, **options))
    assert counts(found) == counts(expected)
    for label in ("search", "ml"):
        shares = found.curve(label)[0].shares
        assert shares == pytest.approx(expected.curve(label)[0].shares)
        assert shares["width 32"] > 0


@pytest.mark.parametrize("name", ["grid", "list"])
def test_the_split_of_errors(name):
    def run(device):
        return uwb.inspect_llrs(SCENARIOS[name], uwb.MrcRake(), 2, bits=200, device=device).split

    found, expected = on_both(run)
    np.testing.assert_equal(vars(found), vars(expected))
    assert min(found.shared.sum(), found.search.sum()) > 0


def test_packets_move_and_gradients_come_back():
    def gradient(device):
        powers, taps = torch.zeros(3, requires_grad=True), torch.eye(4).requires_grad_()
        scenario = replace(small_scenario(powers_db=powers), channel=uwb.ChannelSet(taps))
        packets = uwb.simulate(scenario, 2, torch.Generator().manual_seed(0)).to(device)
        llr = sum(detectors()[name].to(device)(packets.observe(4)).llr for name in ("sic", "chip_sic"))
        return torch.autograd.grad(llr.sum(), (powers, taps))

    assert_close(*on_both(gradient), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("fec", [uwb.Convolutional(12, [13, 15], recursive=True), uwb.Ldpc(12, iterations=4)])
def test_codes(fec):
    scenario, chosen = (
        replace(small_scenario(symbols=12), fec=fec),
        {name: detectors()[name] for name in ("sic", "rake")},
    )

    def run(device):
        module = DetectorTraining(scenario, learners()["ep"], 0, Recipe(batch_bits=60), torch.optim.SGD).to(device)
        gradients = torch.autograd.grad(module._step("training", 0)[0], list(module.parameters()))
        results = uwb.evaluate(scenario, chosen, 0, stop=budget(60), block_packets=20, device=device)
        curve = uwb.inspect_llrs(scenario, chosen["sic"], 0, bits=20, device=device).decoder_transfer
        return [gradient.cpu() for gradient in gradients], [row.errors for row in results.rows], curve

    assert_close(*on_both(run), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["3a", "list"])
def test_impairments_and_cleaners(name, has_double):
    present = [uwb.Impulsive(), uwb.Tone(), uwb.Wifi(burst_us=0.01), uwb.HiddenUsers(), uwb.Adc(12)]
    cleaners = (uwb.Robust(), uwb.Blanking(), uwb.Huber(), uwb.KnownImpulses())
    chosen = {type(one).__name__: uwb.TurboDetector(uwb.ChipCancellation(cleaner=one)) for one in cleaners}
    if not has_double:
        # Like CUDA its convolutions round otherwise, which test_the_checks_for_cuda allows for.
        chosen |= with_the_learned_cleaner()
    learner = with_the_learned_cleaner(finds_repeats=False)["learned"]
    assert_same_work(replace(SCENARIOS[name], impairments=present), chosen, learner)


def test_captures(tmp_path):
    link, _, received = small_link("delays", complex_taps=True)
    uwb.save_capture(tmp_path / "a.npz", received, link)
    capture = uwb.load_capture(tmp_path / "a.npz")
    found, expected = on_both(lambda device: detect_capture(capture, detectors(), uwb.Rake(), device, step=2))
    assert_close(found.llr, expected.llr)


def assert_same_work(scenario, chosen, learner):
    def run(device):
        module = DetectorTraining(scenario, learner, 4, Recipe(batch_bits=60), torch.optim.SGD).to(device)
        gradients = torch.autograd.grad(
            module._step("training", 0)[0], list(module.parameters()), materialize_grads=True
        )
        results = uwb.evaluate(scenario, chosen, 4, stop=budget(60), block_packets=5, device=device)
        llr = uwb.inspect_llrs(scenario, learner, 4, bits=20, device=device).llr
        return [gradient.cpu() for gradient in gradients], [row.errors for row in results.rows], llr

    assert_close(*on_both(run), rtol=1e-3, atol=1e-3)


def test_estimation(monkeypatch):
    monkeypatch.setattr("thiruwb_torch.estimation.solve._MOST_STEPS", 4)
    scenario = replace(small_scenario("delays", True, symbols=8, pilots=4), estimation="turbo")
    assert_same_work(scenario, {"mine": learners()["mine"]}, learners()["sic"])


def test_captures_with_pilots(tmp_path, monkeypatch):
    monkeypatch.setattr("thiruwb_torch.estimation.solve._MOST_STEPS", 4)
    air = on_air(random_channel(4, True), powers_db=[0, 3], symbols=16, chips_per_frame=20, spread=100)
    path, chosen = (
        air.save(tmp_path / "a.npz", air.samples(20)),
        {name: detectors()[name] for name in ("mine", "chip_sic")},
    )
    found, expected = on_both(lambda device: detect(path, chosen, Search(8), device=device))
    assert all(user.present for user in found.users)
    assert_close(found.llr, expected.llr, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("modulation", [uwb.Ppm(4, 1), uwb.BpmBpsk()])
def test_modulations(modulation):
    scenario = replace(small_scenario("inter_frame", True, chips_per_frame=8, symbols=20), modulation=modulation)
    chosen = {"rake": uwb.MrcRake()} | ({"subtract": uwb.FrameSubtraction()} if modulation == uwb.BpmBpsk() else {})
    assert_same_work(scenario, chosen, learners()["chip_sic"])


def test_learnable_powers_may_live_on_the_device():
    powers = torch.zeros(3).to(pretend.NAME).requires_grad_()
    packets = uwb.simulate(small_scenario(powers_db=powers), 2, torch.Generator(pretend.NAME).manual_seed(0))
    assert torch.autograd.grad(turbo()(packets.observe(4)).llr.sum(), powers)[0].cpu().all()


def test_frames(monkeypatch, has_double):
    monkeypatch.setattr("thiruwb_torch.estimation.solve._MOST_STEPS", 2)
    sent = frames.made_frame(0, 3, sync_symbols=16)
    air = frames.on_air(sent, 45_000, 200, offset_khz=40, rate=8e8) + frames.noise(45_000, -10)
    if not has_double:
        with pytest.raises(uwb.InputError, match="no double precision"):
            uwb.find_frames(air, 8e8, device=pretend.NAME)
        return
    (found,), (expected,) = on_both(lambda device: uwb.find_frames(air, 8e8, codes=9, device=device))
    assert found.psdu == sent.psdu
    assert_close(found.response, expected.response, rtol=1e-3, atol=1e-3)


@like_cuda
@pytest.mark.parametrize("name", checks.EAGER)
def test_the_checks_for_cuda(name, has_double):
    checks.EAGER[name](pretend.NAME)


@like_cuda
@pytest.mark.parametrize("name", uwb.suite())
def test_a_comparison_has_the_packets_of_a_cpu(name, has_double, monkeypatch):
    """The pretend generator gives the CPU's numbers too, so where the seeds lie is checked apart."""
    monkeypatch.setattr("thiruwb_torch.estimation.solve._MOST_STEPS", 4)
    case = uwb.suite()[name]
    there, here = on_both(lambda device: trial.planned_run(case, "rake", uwb.MrcRake(), "quick", device).sweep)
    assert there.describe() == here.describe()

    size, points = here.block_packets, here.points[:1]
    joined = BlockRunner(choose_route(there))
    assert joined.blocks_together >= 2
    assert seed_block(joined.route, 0, 1).keys.device.type == "cpu"
    found = joined(0, points, 2 * size)[points[0]][0]
    apart = BlockRunner(choose_route(here))
    expected = np.concatenate([apart(index, points, size)[points[0]][0] for index in (0, 1)], axis=1)
    assert expected.any()
    np.testing.assert_array_equal(found, expected)


@pytest.fixture
def few_bits(monkeypatch):
    """The qualities of `near_far` are 200 and 800 packets, and nothing is timed."""
    monkeypatch.setattr(trial, "timed_with_rivals", lambda *_: (1.0, {"sic": 1.0}))
    monkeypatch.setattr(trial, "budget", lambda case, quality: budget(10_000 * cases.QUALITIES[quality]))


def compared(device, folder=None, quality="quick", labels=("rake",)):
    chosen = {"rake": uwb.MrcRake(), "sic": turbo()}
    options = {"scenarios": "near_far", "quality": quality, "device": device, "output_dir": folder}
    found = uwb.compare({label: chosen[label] for label in labels}, **options)
    return {row.detector: row for row in found.rows if row.role == "yours"}


@like_cuda
def test_a_comparison_moves_between_devices(has_double, few_bits, tmp_path):
    assert compared(pretend.NAME, tmp_path) == compared("cpu")
    assert compared("cpu", tmp_path, "full") == compared("cpu", quality="full")


@like_cuda
def test_a_comparison_that_began_on_a_gpus_packets_goes_on_with_them_and_says_so(
    has_double, few_bits, tmp_path, monkeypatch
):
    case, device = uwb.suite()["near_far"], torch.device(pretend.NAME)
    with monkeypatch.context() as as_released:
        as_released.setattr(trial, "began_on_a_gpus_packets", lambda _: True)
        as_released.setattr(trial, "as_unpaired", lambda entry: entry)
        assert compared(device, tmp_path)["rake"].note == ""
    state = json.loads((tmp_path / "suite_1/near_far/state.json").read_text())
    assert state["sweep"]["device"] == pretend.NAME

    assert UNPAIRED in compared("cpu", tmp_path, labels=())["rake"].note
    rows = compared(device, tmp_path, "full", labels=("rake", "sic"))
    assert [row.note for row in rows.values()] == [UNPAIRED] * 2
    options = {"stop": budget(40_000), "seed": cases.SEED, "device": device}
    unbroken = uwb.evaluate(case.scenario, {"rake": uwb.MrcRake()}, case.snr_db, **options)
    assert rows["rake"].errors == unbroken.rows[0].errors != compared("cpu", quality="full")["rake"].errors
    with pytest.raises(uwb.InputError, match="device"):
        compared("cpu", tmp_path)
