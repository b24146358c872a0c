"""The benchmark's decoders, and Sionna's on the same words at the same iterations."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import thiruwb_torch as uwb
from thiruwb_torch.coding.parity_checks import regular_checks

# A decoder that gives the LLRs of some bits as [words, 1, bits], and those bits.
Work = tuple[Callable[[], Tensor], Tensor]
_ITERATIONS = 20
_BITS = 256_000


def _received(code: uwb.Fec) -> tuple[Tensor, Tensor]:
    """Return messages and their code words' LLRs, at an SNR of 2 dB."""
    generator = torch.Generator().manual_seed(0)
    message = torch.randn(_BITS // code.length, code.message_bits, generator=generator).sign()
    word = code.encode(message)
    snr = 10**0.2
    return message, 2 * (snr * word + snr**0.5 * torch.randn(word.shape, generator=generator))


def bcjr(device: torch.device, length: int = 1000, max_log: bool = False, peer: bool = False) -> Work:
    code = uwb.Convolutional(length, [23, 33], max_log=max_log)
    message, llr = _received(code)
    if not peer:
        code, llr = code.to(device), llr.to(device)
        return lambda: code(llr).message[:, None], message[:, None]
    from sionna.phy.fec.conv import BCJRDecoder

    options = {"algorithm": "maxlog" if max_log else "map", "hard_out": False, "device": "cpu"}
    decoder = BCJRDecoder(gen_poly=("10011", "11011"), terminate=True, **options)
    return lambda: -decoder(-llr)[:, None], message[:, None]


def sum_product(device: torch.device, length: int = 500, peer: bool = False) -> Work:
    code = uwb.Ldpc(length, iterations=_ITERATIONS, early_stop=False)
    message, llr = _received(code)
    word = code.encode(message)[:, None]
    if not peer:
        code, llr = code.to(device), llr.to(device)
        return lambda: (llr + code(llr).extrinsic)[:, None], word
    from sionna.phy.fec.ldpc import LDPCBPDecoder

    decoder = LDPCBPDecoder(
        regular_checks(length, 3, 6, 0).astype(float), num_iter=_ITERATIONS, hard_out=False, device="cpu"
    )
    return lambda: -decoder(-llr)[:, None], word


DECODERS: dict[str, Callable[[torch.device], Work]] = {
    "bcjr": bcjr,
    "bcjr sionna": partial(bcjr, peer=True),
    "max-log": partial(bcjr, max_log=True),
    "max-log sionna": partial(bcjr, max_log=True, peer=True),
    "bcjr 10000 bits": partial(bcjr, length=10_000),
    "ldpc": sum_product,
    "ldpc sionna": partial(sum_product, peer=True),
    "ldpc 5000 bits": partial(sum_product, length=5000),
}
