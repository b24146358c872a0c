"""Observations of a matrix in fixed data, training and the inspection."""

import numpy as np
import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import budget, seeded, small_scenario
from tests.matrices.mimo import GraphNetwork, qpsk_packets, qpsk_pair
from thiruwb_torch.training import Recipe, train


def errors_of(detector, observation, bits):
    return int((detector(observation).llr * bits < 0).sum())


@pytest.mark.parametrize("score", ["all", "first"])
def test_evaluate_data_counts_the_errors_of_a_plain_call(score):
    observation, bits = qpsk_pair(3, 2, 200, seeded(), symbols=2)
    row = uwb.evaluate_data(uwb.FixedData((observation, bits), score=score), {"ep": uwb.ExpectationPropagation()}).rows[
        -1
    ]
    users = 6 if score == "all" else 1
    wrong = uwb.ExpectationPropagation()(observation).llr * bits < 0
    assert (row.bits, row.errors) == (400 * users, wrong[:, :users].sum())
    # The energy is a unit-mean χ² with 6 degrees of freedom, whose deviation of 1/√3 is 2.5 dB.
    assert row.snr_db == pytest.approx(2 + 3.01, abs=4.5 * 2.5 / 200**0.5)


def test_a_code_is_decoded_in_the_loop():
    fec = uwb.Convolutional(40)
    scenario = uwb.Scenario(system=uwb.System(users=4, symbols=40), fec=fec)
    packets = uwb.simulate(scenario, 40, seeded())
    matrix = torch.randn(40, 6, 4, generator=seeded(1)) / 6**0.5
    received = matrix @ packets.bits + 0.5 * torch.randn(40, 6, 40, generator=seeded(2))
    observation = uwb.Observation.from_matrix(received, matrix, 0.25)
    results = uwb.evaluate_data(uwb.FixedData((observation, packets.message), fec=fec), {"pic": uwb.MmsePic(3)})
    assert results.rows[-1].errors == errors_of(scenario.receiver(uwb.MmsePic(3)), observation, packets.message)
    assert results.rows[-1].errors < results.rows[0].errors / 2


@pytest.mark.parametrize("is_fresh", [True, False], ids=["a function", "fixed data"])
def test_training_lowers_the_errors_on_other_packets(is_fresh, tmp_path):
    def fresh(generator):
        return qpsk_pair(4, 10, 100, generator)

    source = fresh if is_fresh else uwb.FixedData([fresh(seeded(seed)) for seed in range(8)])
    torch.manual_seed(0)
    detector, unseen = GraphNetwork(), qpsk_pair(4, 10, 2000, seeded(99))
    before = errors_of(detector, *unseen)
    recipe = Recipe(batch_bits=800, validation_batches=2, validate_every=40)
    trained = train(source, detector, None, tmp_path, recipe=recipe, trainer={"max_steps": 40})
    assert errors_of(trained, *unseen) < before - 4.5 * before**0.5
    assert trained.trained_on["signal"] == ["matrix"]
    with pytest.warns(UserWarning, match=r"signal pulses \(trained on matrix\)"):
        uwb.evaluate(small_scenario(), {"mine": trained}, 10, stop=budget(30))


def test_a_training_is_not_resumed_on_another_matrix(tmp_path):
    (received, matrix, variance), bits = qpsk_packets(2, 6, 20, seeded())

    def run(matrix, steps):
        data = uwb.FixedData((uwb.Observation.from_matrix(received, matrix, variance), bits))
        train(data, uwb.Amp(2, learn=True), None, tmp_path, trainer={"max_steps": steps})

    run(matrix, 1)
    with pytest.raises(uwb.InputError, match="samples"):
        run(matrix.conj(), 2)


def test_shipped_weights_say_that_they_were_trained_on_pulses():
    detector = uwb.load_detector("learned_amp", detector=uwb.LearnedAmp())
    with pytest.warns(UserWarning, match=r"signal matrix \(trained on pulses\)"):
        uwb.evaluate_data(uwb.FixedData(qpsk_pair(24, 8, 32, seeded())), {"learned_amp": detector})


@pytest.mark.pictures
def test_the_inspection_names_the_bits_that_a_wrong_one_is_coupled_with(tmp_path):
    (received, matrix, variance), bits = qpsk_packets(3, 0, 1, seeded(), symbols=30)
    observation = uwb.Observation.from_matrix(received, matrix, variance)
    inspection = uwb.inspect_llrs(uwb.FixedData((observation, bits)), uwb.Amp(3))
    assert (inspection.llr[-1] < 0).sum() == errors_of(uwb.Amp(3), observation, bits) > 0
    gram = (matrix[0].mH @ matrix[0]).real
    assert len(inspection.wrong_bits) == 3
    for (user, symbol), colliders in inspection.wrong_bits.items():
        shares = (gram[user] / gram[user, user]).index_fill(0, torch.tensor(user), 0)
        strongest = shares.abs().topk(2).indices.tolist()
        assert colliders == pytest.approx({(other, symbol): float(shares[other]) for other in strongest}, abs=1e-5)
    uwb.write_inspection(inspection, tmp_path)
    assert list(tmp_path.rglob("events.*"))


@pytest.mark.parametrize("fec", [None, uwb.Convolutional(40)], ids=["uncoded", "coded"])
def test_a_rows_ebn0_is_that_of_the_mean_energy_of_a_message_bit(fec):
    bits = 40 if fec is None else fec.message_bits
    matrix = torch.tensor([0.1, 1.9]).sqrt().repeat(16)[:, None, None]
    observation = uwb.Observation.from_matrix(matrix.expand(32, 1, 40), matrix, 0.1)
    data = uwb.FixedData((observation, np.ones((32, 1, bits))), fec=fec)
    row = uwb.evaluate_data(data, {"lmmse": uwb.Lmmse()}).rows[0]
    energy_of_a_bit, n0 = 40 / bits, 0.2
    assert (row.snr_db, row.ebn0_db) == pytest.approx((10, 10 * np.log10(energy_of_a_bit / n0)))


def test_mistakes_with_fixed_data_name_their_remedies():
    observation, bits = qpsk_pair(2, 6, 3, seeded(), symbols=4)
    with pytest.raises(uwb.InputError, match="fec="):
        uwb.FixedData((observation, bits[..., :2]))
    with pytest.raises(uwb.InputError, match="evaluate_data"):
        uwb.evaluate(uwb.FixedData((observation, bits)), {"lmmse": uwb.Lmmse()}, 8)


def test_an_snr_that_a_function_cannot_use_is_warned_of(tmp_path):
    def fresh(generator):
        return qpsk_pair(2, 6, 3, generator)

    with pytest.warns(UserWarning, match="snr_db is not used"):
        train(fresh, GraphNetwork(), 8, tmp_path, recipe=Recipe(batch_bits=12), trainer={"max_steps": 1})
