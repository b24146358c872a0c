"""Half precision is widened wherever it comes in."""

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.expected import ignored
from tests.helpers import seeded, small_link, turbo

HALVES = [torch.float16, torch.bfloat16]


@pytest.mark.parametrize("dtype", HALVES)
@pytest.mark.parametrize("fec", [uwb.Convolutional(12), uwb.Ldpc(12)])
def test_decoders(fec, dtype):
    llr = (3 * torch.randn(2, 3, 12, generator=seeded())).to(dtype)
    for code in (fec, uwb.InterleavedCode(fec, 3)):
        assert_close(code(llr), code(llr.float()))
        assert torch.equal(
            code.encode(code(llr).message.sign().to(dtype)).float(), code.encode(code(llr).message.sign())
        )


@ignored("ComplexHalf support is experimental")
@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.sigmf-meta"])
@pytest.mark.parametrize("dtype", [*HALVES, torch.complex32])
def test_captures(dtype, name, tmp_path):
    link, bits, received = small_link(complex_taps=dtype.is_complex, batch=1)
    half = received.to(dtype)
    uwb.save_capture(tmp_path / name, half, link, bits=bits.bfloat16(), noise_variance=torch.tensor(0.25).half())
    capture = uwb.load_capture(tmp_path / name)
    assert_close(capture.received(), half.to(received.dtype), check_dtype=False)


@pytest.mark.parametrize("dtype", [*HALVES, torch.complex32])
def test_the_front_ends(dtype):
    link, bits, received = small_link(complex_taps=dtype.is_complex, symbols=12)
    link, half = link.to(torch.float32), received.to(dtype)
    uses = [
        lambda chips: turbo()(uwb.Rake()(chips, link, 0.2)).llr,
        lambda chips: turbo()(uwb.ChannelEstimator(uwb.Rake())(chips, link, bits[..., :8].float())).llr,
        lambda chips: uwb.SerialDetector(turbo(), link, uwb.Rake(), 0.2).push(chips),
        lambda chips: uwb.estimate_noise_variance(chips, link),
    ]
    for use in uses:
        assert_close(use(half), use(half.to(link.taps.dtype)))


def test_frames():
    air = torch.nn.functional.pad(uwb.HrpFrame(uwb.with_fcs(b"half"), sync_symbols=16).chips(), (300, 900)) + 0j
    assert [frame.psdu[:4] for frame in uwb.find_frames(air.to(torch.complex32), 499.2e6, codes=9)] == [b"half"]
    with pytest.raises(uwb.InputError, match="real-valued"):
        uwb.find_frames(air.real.bfloat16(), 499.2e6)
