import itertools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.coding.matrices import alist, assert_encodes
from tests.helpers import seeded
from thiruwb_torch.coding.parity_checks import read_alist, regular_checks

# Its graph is a tree, on which sum-product is exact. The last bit is in no check.
TREE = np.array([[1, 1, 1, 0, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0, 0, 0], [0, 1, 0, 0, 1, 1, 1, 0]], bool)


def code_of(matrix, folder, **options):
    (folder / "a.alist").write_text(alist(matrix))
    return uwb.Ldpc(path=folder / "a.alist", **options)


@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_an_alist_is_read_in_any_dress(padded, encoding, tmp_path):
    text = "# a tree\n" + alist(TREE, padded).replace("\n", "  % note\n", 1)
    (tmp_path / "a.alist").write_text(text, encoding=encoding, newline="\r\n")
    assert (read_alist(tmp_path / "a.alist") == TREE).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not an alist"),
        ("8 3\nx", "line 2"),
        (alist(TREE)[:-2], "weights say"),
        (alist(TREE)[:-1] + "9", "outside"),
        (alist(TREE)[:-1] + "8", "another by its rows"),
        (alist(np.eye(3, dtype=bool)), "no message bits"),
    ],
)
def test_a_broken_alist_is_refused(text, message, tmp_path):
    (tmp_path / "a.alist").write_text(text)
    with pytest.raises(uwb.InputError, match=message):
        uwb.Ldpc(path=tmp_path / "a.alist")


def test_redundant_checks_cost_no_message_bits(tmp_path):
    matrix = np.vstack([TREE, TREE[0] ^ TREE[2], TREE[1], np.zeros(8, bool)])
    code = code_of(matrix, tmp_path)
    assert code.message_bits == 5
    assert_encodes(code, matrix)
    with pytest.raises(uwb.InputError, match=r"set system\.symbols=8"):
        code_of(matrix, tmp_path, length=200)


@pytest.mark.parametrize(("length", "column_weight", "row_weight"), [(12, 3, 6), (200, 3, 6), (96, 4, 16), (90, 2, 3)])
def test_a_made_code_is_regular(length, column_weight, row_weight):
    matrix = regular_checks(length, column_weight, row_weight, 0)
    assert (set(matrix.sum(0)), set(matrix.sum(1))) == ({column_weight}, {row_weight})
    assert_encodes(uwb.Ldpc(length, column_weight=column_weight, row_weight=row_weight), matrix)


def test_a_made_code_has_hardly_a_short_cycle_and_names_a_length_that_fits():
    matrix = regular_checks(200, 3, 6, 0).astype(int)
    assert (np.triu(matrix @ matrix.T, 1) > 1).sum() <= 3
    with pytest.raises(uwb.InputError, match=r"set system\.symbols=202"):
        uwb.Ldpc(201)


def test_on_a_tree_it_equals_brute_force(tmp_path):
    code = code_of(TREE, tmp_path, iterations=4, early_stop=False)
    binary = np.array([word for word in itertools.product((0, 1), repeat=8) if not (TREE @ np.array(word) % 2).any()])
    words = 1 - 2 * torch.tensor(binary).double()
    llr = 2 * torch.randn(5, 8, generator=seeded(), dtype=torch.float64)
    llr[0, 1] = 0
    weight = (llr @ words.T / 2)[..., None]
    posterior = weight.where(words > 0, -torch.inf).logsumexp(1) - weight.where(words < 0, -torch.inf).logsumexp(1)
    assert_close(code(llr).extrinsic, posterior - llr)
    assert torch.autograd.gradcheck(lambda values: tuple(code(values)), llr.requires_grad_())


@pytest.mark.parametrize("size", [100, 1e4, 1e9])
def test_overconfident_llrs_are_still_corrected(size, tmp_path):
    llr = size * torch.randn(50, 8, generator=seeded())
    binary = np.array([word for word in itertools.product((0, 1), repeat=8) if not (TREE @ np.array(word) % 2).any()])
    words = 1 - 2 * torch.tensor(binary).double()
    weight = (llr.double() @ words.T / 2)[..., None]
    posterior = weight.where(words > 0, -torch.inf).logsumexp(1) - weight.where(words < 0, -torch.inf).logsumexp(1)
    found = code_of(TREE, tmp_path, iterations=4, early_stop=False)(llr).extrinsic
    assert_close(found.double(), posterior - llr, atol=2 + size * 1e-6, rtol=0)


def test_each_word_stops_when_it_passes_its_checks():
    code, matrix = uwb.Ldpc(48, iterations=8), regular_checks(48, 3, 6, 0)
    word = code.encode(torch.randn(40, code.message_bits, generator=seeded()).sign())
    llr = (2.5 * word + 2.2 * torch.randn(word.shape, generator=seeded(1))).double().requires_grad_()
    steps = torch.stack([uwb.Ldpc(48, iterations=n, early_stop=False)(llr).extrinsic for n in range(1, 9)])
    passed = torch.tensor(~((llr + steps < 0).numpy().astype(int) @ matrix.T % 2).any(2))
    passed[-1] = True
    first = passed.int().argmax(0)
    assert len(first.unique()) > 3
    found, expected = code(llr).extrinsic, steps[first, torch.arange(40)]
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(values.square().sum(), llr)[0] for values in (found, expected)))


def test_saturated_and_contradicting_llrs_stay_finite():
    llr = (torch.randn(9, 48, generator=seeded()) * 1e38 * torch.arange(9)[:, None]).requires_grad_()
    decoded = uwb.Ldpc(48)(llr)
    assert all(values.isfinite().all() for values in (*decoded, *torch.autograd.grad(decoded.message.sum(), llr)))


def test_against_sionna():
    ldpc = pytest.importorskip("sionna.phy.fec.ldpc")
    code, matrix = uwb.Ldpc(96, iterations=3, early_stop=False), regular_checks(96, 3, 6, 0)
    peer = ldpc.LDPCBPDecoder(matrix.astype(float), num_iter=3, hard_out=False, cn_update="boxplus", device="cpu")
    word = code.encode(torch.randn(10, code.message_bits, generator=seeded()).sign())
    llr = 1.5 * word + 1.7 * torch.randn(word.shape, generator=seeded(1))
    assert_close(llr + code(llr).extrinsic, -peer(-llr), atol=2e-3, rtol=1e-3)


@pytest.mark.reference_data
@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("10GBPS-ETHERNET_1723_2048", (2048, 1723)),
        ("CCSDS_64_128", (128, 64)),
        ("DEBUG_6_3", (6, 3)),
        ("WIMAX_288_576", (576, 288)),
    ],
)
def test_published_matrices(name, size, reference_data):
    code = uwb.Ldpc(path=reference_data / f"codes/{name}.alist")
    assert (code.length, code.message_bits) == size
    assert_encodes(code, read_alist(reference_data / f"codes/{name}.alist"))
