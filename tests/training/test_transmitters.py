"""The tensors of a scenario that need gradients are trained with the detector."""

import shutil

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import DATA, flat_scenario, seeded, turbo
from tests.releases import runs_v4
from thiruwb_torch._support import sampling
from thiruwb_torch.training import Recipe, train

pytestmark = pytest.mark.filterwarnings("ignore:no validation beat")
RECIPE = Recipe(batch_bits=300, validation_batches=1, validate_every=2, views=False, calibration=0)


def sgd(parameters):
    return torch.optim.SGD(parameters, lr=1)


def trained(source, folder, steps, detector=None, snr_db=6, **options):
    trainer = {"max_steps": steps, "gradient_clip_val": 0}
    detector = detector or turbo(learn=["scale"])
    return train(source, detector, snr_db, folder, recipe=RECIPE, optimizer=sgd, trainer=trainer, **options)


def with_powers(powers):
    return flat_scenario("all", users=3, chips_per_frame=4, symbols=10, powers_db=powers)


def start():
    return torch.tensor([0.0, -3.0, 2.0], requires_grad=True)


def observed(powers, generator):
    packets = uwb.simulate(with_powers(powers), 10, generator)
    return packets.observe(6), packets.message


SOURCES = {
    "a scenario": with_powers,
    "a function": lambda powers: lambda _: with_powers(powers - powers.mean()),
    "a list": lambda powers: [(lambda _: with_powers(powers), 6)],
    "an observation": lambda powers: lambda _: observed(powers, sampling.stream(0, "training", 0, 0)),
}


def after_one_plain_step(snr_of=lambda _: 6):
    powers = start()
    packets = uwb.simulate(with_powers(powers), 10, sampling.stream(0, "training", 0, 0))
    torch.nn.functional.softplus(-turbo()(packets.observe(snr_of(powers))).llr * packets.bits).mean().backward()
    assert powers.grad.abs().min() > 1e-4
    return (powers - powers.grad).detach()


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.filterwarnings("ignore:snr_db is not used")
def test_a_step_moves_the_powers_as_a_plain_loop_does(name, tmp_path):
    powers = start()
    trained(SOURCES[name](powers), tmp_path, 1)
    assert_close(powers.detach(), after_one_plain_step())


def test_gradients_pass_through_an_snr_that_follows_the_powers(tmp_path):
    powers = start()
    trained(lambda _: (with_powers(powers), 6 + powers[0]), tmp_path, 1, snr_db=None)
    assert_close(powers.detach(), after_one_plain_step(lambda given: 6 + given[0]))


@pytest.mark.parametrize("copy", [False, True])
def test_a_parameter_of_the_detector_is_trained_through_the_scenario(copy, tmp_path):
    detector = turbo(learn=["scale"])
    detector.powers = torch.nn.Parameter(start())
    trained(lambda _: with_powers(detector.powers), tmp_path, 1, detector, copy=copy)
    last = uwb.load_detector(tmp_path / "last.ckpt", detector=detector)
    assert_close(last.powers.detach(), after_one_plain_step())
    assert_close(detector.powers.detach(), start().detach() if copy else last.powers.detach())


@pytest.mark.parametrize("name", ["a scenario", "a list", "a function"])
def test_a_copy_is_trained_and_validated_with_its_own_powers(name, tmp_path):
    def run(folder, copy):
        detector = turbo(learn=["scale"])
        detector.powers = torch.nn.Parameter(start())
        source = SOURCES[name](detector.powers)
        trained(source, folder, 2, detector, copy=copy, validation={"same": source})
        return detector, uwb.load_detector(folder / "last.ckpt", detector=detector)

    changed, expected = run(tmp_path / "in_place", copy=False)
    unchanged, last = run(tmp_path / "copy", copy=True)
    assert_close(unchanged.powers, start())
    assert_close(last.powers, changed.powers)
    assert last.trained_on["validation"] == expected.trained_on["validation"]


def test_a_parameter_that_cannot_be_exchanged_for_the_copys_is_refused(tmp_path):
    detector = turbo(learn=["scale"])
    detector.powers = torch.nn.Parameter(start())

    class Settings:
        powers = detector.powers

    with pytest.raises(uwb.InputError, match="set copy=False"):
        trained(lambda _: with_powers(Settings.powers), tmp_path, 1, detector, copy=True)


@pytest.mark.parametrize("name", ["a scenario", "a function"])
def test_a_run_resumes_with_its_powers_and_keeps_those_of_its_best_step(name, tmp_path):
    unbroken, first, second = start(), start(), start()
    best = trained(SOURCES[name](unbroken), tmp_path / "unbroken", 4)
    detector = turbo(learn=["scale"])
    trained(SOURCES[name](first), tmp_path / "broken", 2, detector)
    shutil.copytree(tmp_path / "broken", tmp_path / "moved")
    # In the same process, with the tensors as they were left, and in a new one.
    trained(SOURCES[name](first), tmp_path / "broken", 4, detector)
    trained(SOURCES[name](second), tmp_path / "moved", 4)
    assert_close([first, second], [unbroken, unbroken])
    trained(SOURCES[name](at_its_best := start()), tmp_path / "short", best.trained_on["steps"])
    assert best.trained_on["transmitter"] == {"0": at_its_best.tolist()}
    assert uwb.load_detector(tmp_path / "unbroken/best.ckpt").trained_on == best.trained_on


def test_the_responses_of_a_set_are_trained(tmp_path):
    responses = torch.randn(4, 2, generator=seeded()).requires_grad_()
    before = responses.detach().clone()

    def scenario(_):
        return uwb.Scenario(
            system=uwb.System(users=4, symbols=10, chips_per_frame=4, interferer_db=0),
            channel=uwb.ChannelSet(responses),
            rake=uwb.Rake(),
        )

    with pytest.warns(UserWarning, match="the channel will grow easier"):
        trained(scenario, tmp_path, 1)
    assert (responses != before).all()


def test_a_learned_model_of_the_channel_is_left_alone(tmp_path):
    class Modelled(uwb.Channel):
        taps = 1

        def __init__(self):
            self.gain = torch.nn.Parameter(torch.ones(1))

        def draw(self, batch, users, generator):
            return self.gain.expand(batch, users, 1)

    scenario = uwb.Scenario(system=uwb.System(symbols=10), channel=Modelled(), rake=uwb.Rake())
    with pytest.warns(UserWarning, match="your pulse, channel or impairment has parameters, which are not trained"):
        trained(scenario, tmp_path, 1)
    assert (scenario.channel.gain.item(), scenario.channel.gain.grad) == (1, None)


def test_powers_that_were_computed_once_stay_fixed_with_a_warning(tmp_path):
    powers = start()
    with pytest.warns(UserWarning, match="computed once"):
        trained(with_powers(2 * powers), tmp_path, 2)
    assert_close(powers, start())


def test_a_tensor_that_shows_only_later_is_refused(tmp_path):
    powers, calls = start(), iter(range(100))
    with pytest.raises(uwb.InputError, match="only some batches"):
        trained(lambda _: with_powers(powers if next(calls) > 20 else None), tmp_path, 30)


def test_a_released_run_goes_on_without_training_its_powers(tmp_path):
    folder = shutil.copytree(DATA / "formats_v4/transmitter", tmp_path / "run")
    for steps in (3, 4):
        with pytest.warns(UserWarning, match="began without training the scenario's tensors"):
            assert runs_v4.training_with_a_transmitter(folder, steps).tolist() == [0, 1, 2]
    assert uwb.load_detector(folder / "last.ckpt").trained_on["steps"] == 4


@pytest.mark.filterwarnings("error:.*computed once")
@pytest.mark.parametrize("is_paired", [False, True])
@pytest.mark.parametrize("values", [3.0, [2.0, 4.0]])
def test_a_tensor_of_snrs_is_trained_and_its_run_resumes(values, is_paired, tmp_path):
    def after(steps, folder, snr_db, detector=None):
        if is_paired:
            trained((with_powers(None), snr_db), folder, steps, detector, snr_db=None)
        else:
            trained(with_powers(None), folder, steps, detector, snr_db=snr_db)
        return snr_db

    unbroken = after(4, tmp_path / "unbroken", torch.tensor(values).requires_grad_())
    assert (unbroken > torch.tensor(values)).all()
    detector = turbo(learn=["scale"])
    halfway = after(2, tmp_path / "broken", torch.tensor(values).requires_grad_(), detector)
    assert_close(after(4, tmp_path / "broken", halfway, detector), unbroken)


def test_a_transmitter_is_trained_for_a_detector_without_parameters(tmp_path):
    powers = start()
    trained(with_powers(powers), tmp_path, 1, turbo())
    assert_close(powers.detach(), after_one_plain_step())
    trained(with_powers(powers), tmp_path, 2, turbo())
    last = uwb.load_detector(tmp_path / "last.ckpt")
    assert last.trained_on["transmitter"] == {"0": powers.tolist()}
    with pytest.raises(uwb.InputError, match="nothing to learn"):
        trained(with_powers(None), tmp_path / "other", 1, turbo())


def test_a_run_says_once_which_outside_tensors_it_trains(tmp_path, capsys):
    trained(with_powers(start()), tmp_path, 4)
    printed = capsys.readouterr().out
    assert printed.count("1 tensor outside the detector, shaped [3]; to hold") == 1


def test_a_network_behind_the_responses_is_named_and_can_be_held(tmp_path, recwarn):
    network = torch.nn.Linear(4, 2)

    def scenario(generator):
        responses = network(torch.randn(8, 4, generator=generator))
        system = uwb.System(users=4, symbols=10, chips_per_frame=4)
        channel = uwb.ChannelSet(responses)
        return uwb.Scenario(system=system, channel=channel, rake=uwb.Rake())

    def notices():
        return [str(one.message) for one in recwarn if "outside" in str(one.message)]

    trained(scenario, tmp_path / "trained", 2)
    (notice,) = notices()
    assert "2 tensors outside the detector, shaped [2], [2, 4]" in notice
    assert "requires_grad_(False)" in notice

    recwarn.clear()
    before = network.requires_grad_(False).weight.clone()
    trained(scenario, tmp_path / "held", 2)
    assert_close(network.weight, before)
    assert not notices()


@pytest.mark.parametrize("powers", [{"powers_db": list(start())}, {"interferer_db": start()[1]}])
def test_tensors_of_single_powers_are_to_be_stacked(powers):
    with pytest.raises(uwb.InputError, match=r"powers_db=torch\.stack"):
        uwb.System(users=3, **powers)
