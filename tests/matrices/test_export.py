"""A module around `Observation.from_matrix` passes `torch.export`, and runs in ONNX Runtime."""

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import seeded
from tests.matrices.mimo import GraphNetwork, qpsk_packets

DETECTORS = {
    "amp": lambda: uwb.Amp(3),
    "learned_amp": lambda: uwb.load_detector("learned_amp", detector=uwb.LearnedAmp(2)),
    "a user's network": lambda: GraphNetwork(2),
}
CASES = [("amp", True), ("learned_amp", False), ("a user's network", False)]


class Receiver(torch.nn.Module):
    def __init__(self, detector):
        super().__init__()
        self.detector = detector

    def forward(self, received, matrix, noise_variance):
        return self.detector(uwb.Observation.from_matrix(received, matrix, noise_variance)).llr


def inputs(batch, is_complex, seed):
    (received, matrix, variance), _ = qpsk_packets(4, 8, batch, seeded(seed), symbols=3)
    if not is_complex:
        received, matrix = (torch.cat([part.real, part.imag], 1) for part in (received, matrix))
    return received, matrix, variance * (1 + torch.rand(batch, generator=seeded(seed)))


def exported(name, is_complex, any_batch=True):
    receiver = Receiver(DETECTORS[name]()).eval()
    shapes = [{0: torch.export.Dim("batch")}] * 3 if any_batch else None
    return receiver, torch.export.export(receiver, inputs(5, is_complex, 0), dynamic_shapes=shapes)


@pytest.mark.slow
# torch 2.11 warns of its own way of loading the weights.
@pytest.mark.filterwarnings("ignore:The given buffer is not writable:UserWarning")
@pytest.mark.parametrize(("name", "is_complex"), CASES)
def test_a_saved_and_loaded_program_gives_the_same_llrs_at_another_batch_size(name, is_complex, tmp_path):
    receiver, program = exported(name, is_complex)
    torch.export.save(program, tmp_path / "receiver.pt2")
    loaded = torch.export.load(tmp_path / "receiver.pt2").module()
    others = inputs(7, is_complex, 1)
    assert_close(loaded(*others), receiver(*others))


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("name", DETECTORS)
def test_onnx_runtime_gives_the_same_llrs(name, is_complex, tmp_path):
    import onnxruntime

    # torch's converter cannot ask a complex input for its size.
    receiver, program = exported(name, is_complex, any_batch=not is_complex)
    torch.onnx.export(program, f=tmp_path / "receiver.onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "receiver.onnx")
    others = inputs(5 if is_complex else 7, is_complex, 1)
    # ONNX has no complex numbers, so their two parts are a last axis.
    arrays = [(torch.view_as_real(one) if one.is_complex() else one).numpy() for one in others]
    (llr,) = session.run(None, dict(zip(("received", "matrix", "noise_variance"), arrays, strict=True)))
    assert_close(torch.from_numpy(llr), receiver(*others), rtol=1e-3, atol=1e-3)
