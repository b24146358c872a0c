import os
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

import thiruwb_torch as uwb
from tests.devices.against_cpu import checks
from tests.helpers import ROOT, SIGMAS
from thiruwb_torch._support import sampling
from thiruwb_torch._support.devices import budget_bytes, resolve_device


@pytest.mark.slow
def test_everything_on_the_pretend_device():
    line = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/devices/on_pretend_device.py"]
    process = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, check=False)
    assert process.returncode == 0, process.stdout[-8000:]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*checks.WITH_LIGHTNING, *checks.COMPILED])
def test_the_checks_that_no_pretend_device_can_run(name, monkeypatch):
    """The graphs are traced as for Inductor, but run as they are, which is quick."""
    monkeypatch.setattr("thiruwb_torch._kernels.compiling.generate_code", lambda graph, *_, **__: graph.forward)
    checks.CHECKS[name]("cpu")


@pytest.mark.slow
@pytest.mark.parametrize("name", checks.COMPILED)
def test_a_compiled_check_fails_after_a_fallback(name, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("there is no compiler")

    monkeypatch.setattr("thiruwb_torch._kernels.compiling.generate_code", fail)
    with pytest.raises(UserWarning, match="there is no compiler"):
        checks.CHECKS[name]("cpu")


@pytest.mark.parametrize("name", checks.COMPILED)
def test_a_compiled_check_fails_if_nothing_is_compiled(name, monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)
    with pytest.raises(AssertionError, match=r"no code of .* was compiled"):
        checks.CHECKS[name]("cpu")


@pytest.fixture
def one_card(monkeypatch):
    """What torch would report of one GPU. The test may change the card."""
    card = SimpleNamespace(capability=(8, 6), total_memory=8 * 2**30)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("cuda"))
    answers = {
        "is_available": lambda: True,
        "device_count": lambda: 1,
        "get_arch_list": lambda: ["sm_75", "sm_80", "sm_100", "compute_120"],
        "get_device_name": lambda _: "Card",
        "get_device_capability": lambda _: card.capability,
        "get_device_properties": lambda _: card,
    }
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, answer)
    return card


@pytest.mark.parametrize("capability", [(7, 5), (8, 9), (10, 3), (13, 0)])
def test_a_card_with_kernels_is_accepted(capability, one_card):
    one_card.capability = capability
    assert resolve_device("auto").type == "cuda"


@pytest.mark.parametrize("capability", [(6, 1), (7, 0), (9, 0)])
def test_a_card_without_kernels_is_named(capability, one_card):
    one_card.capability = capability
    with pytest.raises(uwb.InputError, match=rf"no kernels for the Card \(sm_{capability[0]}{capability[1]}\)"):
        resolve_device("auto")


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        ("eval", "device=cuda", "2 ranks need a GPU each, but this machine shows 1"),
        ("eval", "device=cuda:0", "would put 2 ranks on one GPU"),
        ("train", "trainer.devices=2", "2 ranks need a GPU each"),
        ("train", "trainer.devices=2 device=cuda:0", "would put 2 ranks on one GPU"),
    ],
)
def test_ranks_without_a_gpu_each(command, arguments, message, one_card, run_command, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: command == "train")
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    for name, value in {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "RANK": "0"}.items():
        monkeypatch.setenv(name, value)
    code, output = run_command(command, *arguments.split())
    assert (code, message in output) == (2, True), output


def test_the_enumeration_is_sized_for_the_device(one_card):
    cuda, cpu = torch.device("cuda"), torch.device("cpu")
    assert [budget_bytes(None, cpu), budget_bytes(None, cuda), budget_bytes(3, cuda)] == [2**26, 2**30, 3 * 2**20]


def test_a_run_can_be_made_repeatable(run_command, monkeypatch):
    # Set first, so that it is restored.
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", "")
    monkeypatch.delenv("CUBLAS_WORKSPACE_CONFIG")
    try:
        assert run_command("eval", "deterministic=true", "snr_db=4", "stop.max_bits=200")[0] == 0
        assert torch.are_deterministic_algorithms_enabled()
        assert "CUBLAS_WORKSPACE_CONFIG" in os.environ
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("law", [sampling.poisson, sampling.gamma])
def test_mps_draws_the_laws_that_it_lacks_on_the_cpu(law, monkeypatch):
    """Both laws have their parameter as mean and as variance. torch would refuse this stand-in as a generator."""
    source = torch.Generator().manual_seed(0)
    monkeypatch.setattr(sampling, "integers", lambda _, count, size: torch.randint(count, (size,), generator=source))
    first, second = (law(SimpleNamespace(device=torch.device("mps")), torch.full((10_000,), 4.0)) for _ in range(2))
    assert abs(first.mean() - 4) < SIGMAS * 2 / 100
    assert not torch.equal(first, second)
