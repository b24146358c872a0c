"""AMP and the learned detectors on the graph of bits, against their equations written out and against theory."""

import ast
import itertools
import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.captures.air import detect, on_air
from tests.helpers import (
    ROOT,
    SIGMAS,
    TIMINGS,
    bit_matrix,
    budget,
    flat_scenario,
    q_function,
    random_channel,
    real_rows,
    seeded,
    small_link,
    small_scenario,
    standard_error,
)
from thiruwb_torch.evaluation.block_sizes import packets_at_once
from thiruwb_torch.recordings.captures.pilots.acquire import Search
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.training import DetectorTraining, Recipe

SHIPPED = {
    "amp": uwb.Amp,
    "learned_amp": lambda depth=8: uwb.load_detector("learned_amp", detector=uwb.LearnedAmp(depth)),
    "oamp_net": lambda: uwb.load_detector("oamp_net"),
    "gepnet": lambda: uwb.load_detector("gepnet"),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*far outside what it was trained on")


def crowded(users, **settings):
    system = uwb.System(**{"users": users, "chips_per_frame": 50, "symbols": 20, "interferer_db": 0} | settings)
    return uwb.Scenario(system=system, rake=uwb.Rake(10), score="all")


def written_out(timing, is_complex, **settings):
    """An observation, a prior, and the first packet as y = H·x + noise."""
    link, bits, received = small_link(timing, is_complex, **settings)
    prior = torch.randn(bits.shape, generator=seeded(), dtype=torch.float64)
    return uwb.Rake(2)(received, link, 0.2), prior, real_rows(bit_matrix(link, 0)), real_rows(received[0])


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("timing", TIMINGS)
def test_amp_follows_its_equations_bit_by_bit(timing, is_complex):
    observation, prior, matrix, chips = written_out(timing, is_complex)
    gram, matched, given = (matrix.T @ matrix).tolist(), (matrix.T @ chips).tolist(), prior[0].flatten().tolist()
    bits, found = range(len(given)), uwb.Amp(4, onsager=0.8, damping=0.3)(observation, prior).llr_by_iteration
    m, e, v, llr = [math.tanh(one / 2) for one in given], [0.0] * len(given), [1.0] * len(given), None
    for iteration in found:
        new = []
        for i in bits:
            shares = {j: gram[i][j] / gram[i][i] for j in bits if j != i}
            w = sum(share**2 * (1 - m[j] ** 2) for j, share in shares.items())
            e[i] = (
                matched[i] / gram[i][i]
                - sum(share * m[j] for j, share in shares.items())
                - m[i]
                + 0.8 * w / v[i] * e[i]
            )
            v[i] = 0.2 / gram[i][i] + w
            new.append(2 * (m[i] + e[i]) / v[i])
        llr = new if llr is None else [0.7 * a + 0.3 * b for a, b in zip(new, llr, strict=True)]
        m = [math.tanh((llr[i] + given[i]) / 2) for i in bits]
        assert (iteration - prior)[0].flatten().tolist() == pytest.approx(llr, abs=1e-8)


@pytest.mark.parametrize("is_trained", [False, True])
@pytest.mark.parametrize(
    ("timing", "is_complex", "users"), [("delays", True, 3), ("guard", False, 3), ("cdma", False, 9)]
)
def test_oamp_net_follows_its_equations_with_whole_matrices(timing, is_complex, users, is_trained):
    observation, prior, matrix, chips = written_out(timing, is_complex, users=users, symbols=1 + 2 * is_complex)
    # The same system on the dimensions that the signatures span, which under the last load are fewer than the bits.
    basis = torch.linalg.svd(matrix).U[:, : torch.linalg.matrix_rank(matrix)]
    h, y, detector = basis.T @ matrix, basis.T @ chips, uwb.OampNet(3).double()
    for place, parameter in enumerate(detector.parameters()):
        parameter.data += is_trained * 0.1 * torch.randn(parameter.shape, generator=seeded(place))
    (n, k), x = h.shape, torch.tanh(prior[0].flatten() / 2)
    for layer, found in enumerate(detector(observation, prior).llr_by_iteration):
        gamma, theta = (detector.gamma[layer], detector.theta[layer]) if is_trained else (1, 1)
        v2 = (((y - h @ x).square().sum() - n * 0.2) / torch.trace(h.T @ h)).clamp(min=1e-9)
        w = v2 * h.T @ torch.linalg.inv(v2 * h @ h.T + 0.2 * torch.eye(n).double())
        w = w * k / torch.trace(w @ h)
        r = x + gamma * w @ (y - h @ x)
        tau2 = (v2 * (torch.eye(k) - theta * w @ h).square().sum() + theta**2 * 0.2 * w.square().sum()) / k
        assert_close(found[0].flatten(), llr := 2 * r / tau2 + prior[0].flatten(), rtol=1e-5, atol=1e-5)
        x = torch.tanh(llr / 2)
        x = detector.phi[layer] * (x - detector.xi[layer] * r) if is_trained and layer < 2 else x


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("timing", TIMINGS)
def test_gepnet_without_its_network_is_ep(timing, is_complex):
    link, bits, received = small_link(timing, is_complex, noise_variance=0.5)
    observation, prior = uwb.Rake()(received, link, 0.5), 0.5 * bits.flip(2)
    expected = uwb.ExpectationPropagation(4, damping=0.7)(observation, prior).llr_by_iteration
    bypassed = uwb.load_detector("gepnet", detector=uwb.GepNet(4, width=32, bypass=True))
    for detector in (bypassed, uwb.GepNet(4, width=4)):
        assert_close(detector.double()(observation, prior).llr_by_iteration, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("timing", TIMINGS)
def test_untrained_learned_amp_is_amp(timing):
    observation, prior, *_ = written_out(timing, True)
    found, expected = (one.double()(observation, prior).llr_by_iteration for one in (uwb.LearnedAmp(5), uwb.Amp(5)))
    assert_close(found, expected)


@pytest.mark.parametrize("name", SHIPPED)
def test_the_order_of_the_users_and_of_the_packets_means_nothing(name):
    link, _, received = small_link(users=12, batch=3)
    order, detector = torch.randperm(12, generator=seeded()), SHIPPED[name]().double()
    parts = {key: getattr(link, key)[1:, order] for key in ("taps", "hops", "polarity", "delays")}
    shuffled = detector(uwb.Rake()(received[1:], replace(link, **parts), 0.2)).llr
    assert_close(shuffled, detector(uwb.Rake()(received, link, 0.2)).llr[1:, order], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["amp", "learned_amp"])
def test_a_lone_user_gets_its_exact_llr_and_a_silent_one_none(name):
    link, _, received = small_link(users=2)
    alone = uwb.Rake()(received, replace(link, taps=link.taps * torch.tensor([1, 0])[:, None]), 0.2)
    llr = SHIPPED[name]().double()(alone).llr
    assert_close(llr[:, 0], uwb.MrcRake()(alone).llr[:, 0])
    assert not llr[:, 1].any()


@pytest.mark.parametrize(
    ("name", "interferer_db"), [*itertools.product(["amp", "learned_amp"], [10, 30, 80]), ("gepnet", 30)]
)
def test_a_weak_user_is_near_its_bound(name, interferer_db):
    scenario = uwb.Scenario(
        system=uwb.System(users=8, chips_per_frame=50, symbols=50, interferer_db=interferer_db),
        channel=uwb.Ieee3a().fixed(50),
    )
    (row,) = uwb.evaluate(scenario, {"a": SHIPPED[name]()}, 6, stop=budget(1500 if name == "gepnet" else 6000)).curve(
        "a"
    )
    assert abs(row.ber - q_function(10**0.3)) < SIGMAS * standard_error(row)


@pytest.mark.parametrize("name", SHIPPED)
@pytest.mark.parametrize("snr_db", [-30, 120])
def test_the_llrs_are_finite_at_any_snr_and_with_twins(name, snr_db):
    twins = flat_scenario("all", users=4, frames_per_symbol=2, chips_per_frame=1, guard=False, symbols=5)
    for scenario in (twins, small_scenario(users=1), small_scenario("delays", True)):
        packets = uwb.simulate(scenario, 20, seeded())
        llr = SHIPPED[name]()(packets.observe(snr_db)).llr
        assert llr.isfinite().all()
    assert snr_db < 0 or (llr * packets.bits > 0).float().mean() > 0.9


@pytest.mark.parametrize("name", SHIPPED)
def test_a_decoder_in_the_loop_beats_one_after_it(name):
    scenario = replace(small_scenario(users=14, symbols=40, score="all", interferer_db=0), fec=uwb.Convolutional(40))
    inside, after = (
        uwb.evaluate(replace(scenario, decoder_in_loop=flag), {"a": SHIPPED[name]()}, 5, stop=budget(9000)).ber("a")
        for flag in (True, False)
    )
    assert (after - inside).low > 0


@pytest.mark.parametrize("name", SHIPPED)
def test_estimated_taps_recordings_training_and_inspection(name, tmp_path):
    detector = uwb.Amp(learn=True) if name == "amp" else SHIPPED[name]()
    scenario = replace(
        small_scenario("delays", True, "all", symbols=24, pilots=12, interferer_db=0), estimation="turbo"
    )
    assert uwb.inspect_llrs(scenario, detector, 14, bits=300).summary()["ber"][-1] < 0.02
    loss = DetectorTraining(scenario, detector, 4, Recipe(batch_bits=200), torch.optim.SGD)._step("training", 0)[0]
    assert all(one.isfinite().all() and one.any() for one in torch.autograd.grad(loss, list(detector.parameters())))
    air = on_air(random_channel(6, True), symbols=40, powers_db=[0, 2, 2])
    found = detect(air.save(tmp_path / "a.npz", air.samples(20)), {"a": detector}, Search(response_chips=24))
    assert not any(air.errors(found.llr["a"]))
    with pytest.raises(uwb.InputError, match="antipodal"):
        uwb.evaluate(replace(small_scenario(chips_per_frame=20), modulation=uwb.Ppm()), {"a": detector}, 4)


def test_gradients_reach_the_taps_through_the_product_of_signatures():
    link, bits, _ = small_link(complex_taps=True, batch=1, symbols=1)

    def llr(taps):
        return uwb.Amp(2)(uwb.Rake()(link.transmit(bits), replace(link, taps=taps), 0.5)).llr

    assert torch.autograd.gradcheck(llr, link.taps.clone().requires_grad_())


def test_importance_sampling_agrees_with_counting():
    detectors = {"a": SHIPPED["learned_amp"](4)}
    rows = [
        uwb.evaluate(small_scenario(), detectors, 7, stop=budget(20_000), estimator=estimator).curve("a")[0]
        for estimator in ("counting", "importance")
    ]
    assert abs(rows[0].ber - rows[1].ber) < SIGMAS * math.hypot(*map(standard_error, rows))


def test_amp_takes_long_packets_and_the_dense_ones_name_what_would_fit():
    def scenario(symbols, **settings):
        return small_scenario("delays", symbols=symbols, **settings)

    short, long = (
        packets_at_once(scenario(n), Plan(scenario(n)), [uwb.Amp().needs(scenario(n))], torch.device("cpu"), 10**6)
        for n in (500, 5000)
    )
    assert long >= short // 11
    uwb.evaluate(scenario(20_000), {"a": SHIPPED["learned_amp"](2)}, 4, stop=budget(1))
    for name in ("oamp_net", "gepnet"):
        with pytest.raises(uwb.InputError, match=r"set system\.symbols=1365"):
            uwb.evaluate(scenario(2000), {"a": SHIPPED[name]()}, 4)
    with pytest.raises(uwb.InputError, match="set neighbours=36"):
        uwb.evaluate(crowded(144, symbols=200), {"a": uwb.GepNet(neighbours=None)}, 4)
    crowded(144, symbols=200).receiver(uwb.GepNet(neighbours=36))


def test_state_evolution_gives_the_known_values_and_limits():
    ber = uwb.amp_state_evolution(1, 8, 200)
    assert [ber[0], ber[2], ber[4], ber[-1]] == pytest.approx([0.176, 0.0728, 0.0361, 0.0115], rel=5e-3)
    assert uwb.amp_state_evolution(0, 6, 2) == pytest.approx([q_function(10**0.3)] * 2)
    assert uwb.amp_state_evolution(0.5, 15, 30)[-1] == pytest.approx(q_function(10**0.75), rel=1e-3)
    assert uwb.amp_state_evolution(3, -20, 3)[-1] == pytest.approx(q_function((100 + 3 / 1.01) ** -0.5), rel=1e-4)


@pytest.mark.rendered
@pytest.mark.slow
def test_the_experiment_draws_it_over_what_is_counted(run_command, tmp_path):
    line = (
        "experiment=state_evolution system.users=64 system.frames_per_symbol=128 snr_db=6 iterations=4 output_dir=out"
    )
    code, output = run_command("eval", *line.split(), "stop.max_bits=20000")
    results = uwb.load_results("out")
    assert (code, (tmp_path / "out/by_iteration.png").exists()) == (0, True), output
    for iteration, ber in enumerate(results.config["predicted"][0]["ber"], 1):
        (row,) = results.curve("amp", iteration)
        assert abs(row.ber - ber) < SIGMAS * standard_error(row)
    assert uwb.Amp(damping=0).predicted_ber(crowded(8), 6) is uwb.Amp().predicted_ber(flat_scenario(), 6) is None


@pytest.mark.usefixtures("rough_bounds")
def test_the_presets_load_their_weights_and_count_their_work(run_command):
    line = "experiment=crowded detectors=[amp,learned_amp,oamp_net,gepnet] snr_db=12 stop.max_bits=900 output_dir=out"
    code, output = run_command("eval", *line.split())
    assert (code, "warning" in output, output.count("was trained on")) == (0, False, 3), output
    observation = uwb.simulate(crowded(48), 1, seeded()).observe(12)
    costs = [int(uwb.multiplications(make(), observation)[0, 0, 0]) for make in SHIPPED.values()]
    assert (costs[0], costs) == (2 * 48 + 8, sorted(costs))


@pytest.mark.parametrize("name", ["amp", "learned_amp", "oamp_net", "gepnet"])
def test_each_is_written_on_public_names(name):
    tree = ast.parse((ROOT / f"thiruwb_torch/detectors/graph/{name}.py").read_text(encoding="utf-8"))
    ours = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and "thiruwb" in node.module]
    imported = {alias.name for node in ours for alias in node.names if not alias.name.startswith("require_")}
    assert imported - set(uwb.__all__) <= {"PerBit", "is_random_cdma"}
    of_others = [
        node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self"
    ]
    # A named tuple's `_fields` is public, in spite of its underscore.
    assert {node.attr for node in of_others if node.attr[0] == "_"} - {"_fields"} == {"__init__"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("users", "snr_db", "depth", "most", "shallow"),
    [(48, 12, 8, 1.1e-4, 6), (96, 12, 24, 2.6e-4, 12), (144, 16, 48, 5e-4, 24)],
)
def test_amp_meets_its_figures_and_learned_amp_beats_it(users, snr_db, depth, most, shallow):
    """It fails if the counts show a figure to be missed, or do not show a gain."""
    detectors = {"amp": uwb.Amp(depth), "learned": SHIPPED["learned_amp"](depth)}
    results = uwb.evaluate(crowded(users), detectors, snr_db, stop=budget(2_000_000), seed=50)
    assert results.curve("amp")[0].ber_low < most
    gain = results.ber("amp", snr_db, shallow) / results.ber("learned", snr_db, shallow)
    assert (
        gain.high > 1.5,
        (results.ber("amp", snr_db, shallow) - results.ber("learned", snr_db, shallow)).low > 0,
    ) == (True, True)
    for iteration in range(1, depth + 1):
        assert (results.ber("learned", snr_db, iteration) / results.ber("amp", snr_db, iteration)).low < 1.05


def test_learned_amps_last_llrs_are_calibrated():
    """The errors that they predict are those that are counted."""
    packets = uwb.simulate(crowded(96, symbols=10), 100, seeded())
    with torch.no_grad():
        margins = SHIPPED["learned_amp"](6)(packets.observe(11)).llr * packets.bits
    excess = (torch.sigmoid(-margins.abs()) - (margins < 0).float()).sum((1, 2))
    assert (margins < 0).sum() > 500
    assert excess.mean().abs() < SIGMAS * excess.std() / math.sqrt(len(excess))


@pytest.mark.slow
def test_gepnet_beats_ep_at_its_own_damping_in_a_small_square_system():
    system = uwb.System(users=8, frames_per_symbol=1, chips_per_frame=9, symbols=1, interferer_db=0)
    channel = uwb.ChannelSet(torch.randn(20_000, 8, generator=seeded(7)))
    detectors = {"gepnet": uwb.load_detector("gepnet_square"), "ep": uwb.GepNet(10, bypass=True)}
    results = uwb.evaluate(
        uwb.Scenario(system=system, channel=channel, rake=uwb.Rake(), score="all"), detectors, 13, stop=budget(80_000)
    )
    assert (results.ber("ep") - results.ber("gepnet")).low > 0
