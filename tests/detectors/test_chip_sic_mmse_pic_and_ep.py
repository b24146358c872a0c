"""What chip_sic, mmse_pic and ep have in common, and the last two against their equations and their peers."""

import math

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.expected import too_few_steps_to_learn, weights_from_elsewhere
from tests.helpers import SIGMAS, TIMINGS, bit_matrix, budget, real_rows, seeded, small_link, with_taps
from thiruwb_torch.training import Recipe, train

VARIANCE = 0.2
DETECTORS = {
    "chip_sic": lambda n, **options: uwb.TurboDetector(uwb.ChipCancellation(), n, damping=0.3, **options),
    "chip_layered": lambda n, **options: uwb.LayeredDetector(uwb.ChipCancellation(), n, groups=3, **options),
    "mmse_pic": uwb.MmsePic,
    "ep": uwb.ExpectationPropagation,
}
CROWDED = uwb.Scenario(
    system=uwb.System(users=48, chips_per_frame=50, symbols=20, interferer_db=0), rake=uwb.Rake(10), score="all"
)


def by_the_equations(matrix, chips, iterations, is_ep):
    gram, statistic = matrix.T @ matrix / VARIANCE, matrix.T @ chips / VARIANCE
    precision, shift, llrs = torch.ones_like(statistic), torch.zeros_like(statistic), []
    for _ in range(iterations):
        spread = torch.linalg.inv(gram + precision.diag())
        h = spread @ (statistic + shift) / spread.diag() - shift
        llrs.append(2 * h)
        v = (1 - h.tanh() ** 2).clamp(min=1e-3)
        new = torch.stack([1 / v, h.tanh() / v])
        if is_ep:
            old = torch.stack([precision, shift])
            new = new - torch.stack([1 / spread.diag() - precision, h])
            new = torch.where(new[0] > 0, (new + old) / 2, old)
        precision, shift = new
    return torch.stack(llrs)


@pytest.mark.parametrize("name", ["mmse_pic", "ep"])
@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("settings", [{"symbols": 11}, {"users": 14, "complex_taps": True}, {"frames_per_symbol": 1}])
def test_against_the_equations(name, timing, settings):
    link, _, received = small_link(timing, **settings)
    observation = uwb.Rake()(received, link, VARIANCE)
    llr = DETECTORS[name](4)(observation).llr_by_iteration
    assert torch.equal(llr[0], uwb.Lmmse()(observation).llr)
    for packet in range(link.batch):
        expected = by_the_equations(real_rows(bit_matrix(link, packet)), real_rows(received[packet]), 4, name == "ep")
        assert_close(llr[:, packet].flatten(1), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("timing", ["delays", "inter_frame", "cdma"])
@pytest.mark.parametrize("settings", [{}, {"frames_per_symbol": 1, "max_delay": 70}, {"frames_per_symbol": 5}])
def test_the_banded_model_equals_the_dense_one_with_few_fingers(timing, settings):
    link, _, received = small_link(timing, symbols=14, **settings)
    observation = uwb.Rake(2)(received, link, VARIANCE)
    gram, statistic = observation.joint_model().dense()
    inverse = torch.linalg.inv(gram + VARIANCE * torch.eye(gram.shape[1]))
    expected = 2 * (inverse @ statistic[..., None])[..., 0] / (VARIANCE * inverse.diagonal(dim1=1, dim2=2))
    assert_close(uwb.Lmmse()(observation).llr, expected.view(2, 14, -1).mT, rtol=1e-4, atol=1e-4)


def test_the_banded_model_is_linear_in_the_packets_length():
    def entries(symbols):
        link, _, received = small_link("delays", symbols=symbols)
        return uwb.Rake(2)(received, link, VARIANCE).joint_model()._solver()._diagonal.numel()

    assert entries(3000) < 11 * entries(300)


@pytest.mark.parametrize("timing", ["guard", "delays"])
def test_mmse_pic_against_sionna(timing):
    """Sionna's own iterations add each LLR to the last, so it is given one at a time, with ours as its prior."""
    mimo = pytest.importorskip("sionna.phy.mimo")
    link, _, received = small_link(timing, batch=1, noise_variance=1.5)
    ours = uwb.MmsePic(3)(uwb.Rake()(received, link, 1.5)).llr_by_iteration.flatten(1)
    matrix, chips = (x.to(torch.complex128)[None] for x in (bit_matrix(link, 0), received[0]))
    covariance = 1.5 * torch.eye(chips.shape[1], dtype=torch.complex128)[None]
    peer = mimo.MMSEPICDetector("bit", "app", 1, constellation_type="pam", num_bits_per_symbol=1, precision="double")
    assert ours[:2].abs().max() < 8.2  # where our floor on the variance begins
    for prior, llr in zip([0 * ours[0], *ours[:2]], ours, strict=True):
        assert_close(-peer(chips, matrix, covariance, -prior[None, :, None]).flatten() / 2, llr, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", DETECTORS)
def test_small_systems_come_close_to_optimal(name):
    system = uwb.System(users=6, frames_per_symbol=3, chips_per_frame=44, symbols=10, interferer_db=0)
    scenario = uwb.Scenario(system=system, channel=uwb.Ieee3a().fixed(50), rake=uwb.Rake(), score="all")
    detectors = {"optimal": uwb.Optimal(), "lmmse": uwb.Lmmse(), name: DETECTORS[name](6)}
    results = uwb.evaluate(scenario, detectors, 7, stop=budget(40_000))
    optimal, linear, found = (results.ber(label, 7) for label in detectors)
    assert (found - optimal).value > -SIGMAS * (found - optimal).margin / 2
    assert ((found - optimal) / (linear - optimal)).high < 0.6


@pytest.mark.parametrize("detector", [uwb.Lmmse(), uwb.Optimal(), *(make(2) for make in DETECTORS.values())])
@pytest.mark.parametrize("timing", ["guard", "delays"])
def test_known_bits_leave_a_lone_one(detector, timing):
    link, bits, received = small_link(timing)
    prior, alone = bits * math.inf, torch.zeros_like(bits)
    prior[:, 0, 1], alone[:, 0, 1] = 0.4, 1
    llr = detector(uwb.Rake()(received, link, VARIANCE), prior).llr
    for packet in range(link.batch):
        matrix, chosen = bit_matrix(link, packet), alone[packet].flatten()
        cleaned = received[packet] - matrix @ (bits[packet].flatten() * (1 - chosen))
        assert float(llr[packet, 0, 1]) == pytest.approx(
            float(2 * cleaned @ matrix @ chosen / VARIANCE) + 0.4, abs=1e-4
        )
    assert (llr * bits)[alone == 0].min() > 1e20


@pytest.mark.parametrize("name", DETECTORS)
@pytest.mark.parametrize(("timing", "complex_taps"), [("guard", False), ("inter_frame", True)])
def test_gradcheck(name, timing, complex_taps):
    link, bits, received = small_link(timing, complex_taps, batch=1)

    def detect(received, taps, variance, prior):
        return DETECTORS[name](2)(uwb.Rake(3)(received, with_taps(link, taps), variance), prior).llr

    inputs = (received, link.taps, torch.tensor([1.4], dtype=torch.float64), 0.3 * bits)
    assert torch.autograd.gradcheck(detect, [value.clone().requires_grad_() for value in inputs], fast_mode=True)


@pytest.mark.parametrize("name", DETECTORS)
@pytest.mark.parametrize("case", ["ordinary", "identical", "silent"])
@pytest.mark.parametrize("timing", [{"users": 4}, {"users": 14}, {"users": 4, "guard": False}])
@pytest.mark.parametrize("fingers", [25, None])
def test_single_precision_stays_finite(name, case, timing, fingers):
    link = uwb.System(chips_per_frame=60, symbols=4, **timing).draw_link(uwb.Ieee3a(), 13, seeded())
    taps, hops, polarity = link.taps.clone(), link.hops.clone(), link.polarity.clone()
    if case == "identical":
        taps[:, 1], hops[:, 1], polarity[:, 1] = taps[:, 0], hops[:, 0], polarity[:, 0]
    if case == "silent":
        taps[:, 1] = 0
    link = uwb.Link(taps, hops, polarity, 5, 60)
    bits, variance = link.random_bits(seeded()), 10 ** (-torch.linspace(-20, 100, 13) / 10)
    received = (link.transmit(bits) + link.random_noise(variance, seeded())).requires_grad_()
    detector = DETECTORS[name](4, learn=True)
    llr = detector(uwb.Rake(fingers)(received, link, variance)).llr
    assert llr.dtype == torch.float32
    for values in (llr, *torch.autograd.grad(llr.tanh().sum(), [received, *detector.parameters()])):
        assert values.isfinite().all()
    assert case != "silent" or llr[:, 1].abs().max() < 1e-6
    assert (llr * bits)[5:, 2:].min() > 0


@too_few_steps_to_learn
@pytest.mark.parametrize("name", DETECTORS)
def test_training_inspecting_and_counting(name, tmp_path):
    scenario = uwb.Scenario(system=uwb.System(users=8, chips_per_frame=44, symbols=5), rake=uwb.Rake(10), score="all")
    options = {"recipe": Recipe(batch_bits=200, validation_batches=1), "trainer": {"max_steps": 3}}
    best = train(scenario, DETECTORS[name](3, learn=True), 4, tmp_path, **options)
    assert all(parameter.all() for parameter in uwb.load_detector(tmp_path / "last.ckpt").parameters())
    observation = uwb.simulate(scenario, 2, seeded()).observe(4)
    assert torch.equal(uwb.load_detector(tmp_path / "best.ckpt")(observation).llr, best(observation).llr)
    inspection = uwb.inspect_llrs(scenario, best, 4, bits=400)
    assert (inspection.llr.shape, inspection.pulse_llr is None) == ((3, 400), "chip" not in name)
    cost = uwb.multiplications(best, observation)
    assert cost.shape == (2, 8, 5)
    assert int(cost.max()) == (4 * 5 * 40 if "chip" in name else round(8**2 / 3 + 2 * 8 + 6))


def test_they_detect_captures(run_command, tmp_path):
    link, bits, received = small_link("delays", batch=1, symbols=40, noise_variance=0.01)
    uwb.save_capture(tmp_path / "a.npz", received, link, bits=bits)
    code, output = run_command("detect", "capture=a.npz", "detectors=[chip_sic,mmse_pic,ep]", "iterations=4", "step=9")
    assert (code, output.count("0.00e+00  0.00e+00")) == (0, 3), output


@pytest.mark.parametrize("name", ["crowded", "overloaded"])
def test_the_shipped_detectors_are_calibrated_for_a_lone_user(name):
    """A true Gaussian LLR has a variance of twice its mean."""
    detector, bits = uwb.load_detector(name), 40_000
    scenario = uwb.Scenario(
        system=uwb.System(users=1, chips_per_frame=50), channel=uwb.Ieee3a().fixed(5), rake=uwb.Rake()
    )
    margins = uwb.inspect_llrs(scenario, detector, 10, bits=bits).llr[-1]
    assert margins.var() / margins.mean() == pytest.approx(
        2 * float(detector.lone_user_gain().detach()), rel=SIGMAS * math.sqrt(2 / bits)
    )
    assert float(detector.lone_user_gain().detach()) == pytest.approx(1, abs=0.03)


@weights_from_elsewhere
@pytest.mark.slow
def test_on_crowded_they_beat_the_learned_detector():
    detectors = {"chip_sic": DETECTORS["chip_sic"](6), "mmse_pic": uwb.MmsePic(3), "ep": uwb.ExpectationPropagation(3)}
    results = uwb.evaluate(CROWDED, detectors | {"learned": uwb.load_detector()}, 12, stop=budget(600_000))
    for label in detectors:
        assert (results.ber(label, 12) / results.ber("learned", 12)).high < 1 / 3
        assert results.curve(label)[0].ber_high < 2.5e-4


def test_multiplications_of_a_hopeless_enumeration_do_not_overflow():
    system = uwb.System(users=70, frames_per_symbol=1, chips_per_frame=1, guard=False, symbols=1)
    packets = uwb.simulate(
        uwb.Scenario(system=system, channel=uwb.FlatChannel(), rake=uwb.Rake()), 1, torch.Generator().manual_seed(0)
    )
    counts = uwb.multiplications(uwb.TurboDetector(uwb.Exact()), packets.observe(snr_db=10))
    assert float(counts[0, 0, 0]) == pytest.approx(2**69 * 74)
