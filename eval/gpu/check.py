"""Check the compiled sweep's GPU code without a GPU. `make gpu-check` installs Triton and runs this.

Each graph is lowered to Triton, its kernels are compiled for sm_80, and it is run in Triton's interpreter against the
eager result. That shows the kernels to be valid and right, and says nothing of their speed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import thiruwb_torch as uwb
from eval.gpu.traffic import count_block, paths_of_a_gpu
from thiruwb_torch._kernels import compiling
from thiruwb_torch.evaluation.compiled_steps import make_views
from thiruwb_torch.frontend.views import View

_TOO_MANY_LAUNCHES = 150


def llrs(detectors: list[uwb.Detector], observation: uwb.Observation) -> torch.Tensor:
    return torch.stack([detector(observation).llr for detector in detectors])


def llrs_under_load() -> None:
    """Run the compiled views and iterations of `amp` and `chip_sic` on a crowded link."""
    system = uwb.System(users=6, frames_per_symbol=2, chips_per_frame=5, symbols=2)
    scenario = uwb.Scenario(system=system, channel=uwb.Ieee3a(taps=4), rake=uwb.Rake(3), score="all")
    detectors = [uwb.Amp(4), uwb.TurboDetector(uwb.ChipCancellation(), 2)]
    observation = uwb.simulate(scenario, 2, torch.Generator().manual_seed(0)).observe(3)
    # The chips are made uncompiled, since drawing their noise magnifies rounding.
    observation.received()
    cpu = torch.device("cpu")
    compiling.compiled(make_views, cpu)(observation, (View("graph"), View("chips", idle=False)))
    compiling.compiled(llrs, cpu)(detectors, observation)


def require_few_launches() -> None:
    """Refuse a compiled block of `amp` with 96 users that takes too many launches."""
    case = uwb.suite()["users_96"]
    *_, (_, _, launches, _) = count_block(case.scenario, {"amp": uwb.Amp(12)}, [case.snr_db], True, packets=2)
    print(f"amp with 96 users: {launches} launches a block", flush=True)
    if launches >= _TOO_MANY_LAUNCHES:
        sys.exit(f"a compiled block of amp must take under {_TOO_MANY_LAUNCHES} launches")


def lower_and_compile(folder: Path) -> None:
    """Lower each graph of a small sweep, compile its kernels, and save it with its eager results in the folder."""
    from eval.gpu.kernels import kernels_in
    from eval.gpu.lowering import lowered_graphs

    scenario = uwb.Scenario(system=uwb.System(users=4, symbols=8), channel=uwb.Ieee3a().fixed(9))
    pulse_detectors = {"gaussian": uwb.GaussianApproximation(threshold_db=10), "sic": uwb.SoftCancellation()}
    detectors: dict[str, uwb.Detector] = {name: uwb.TurboDetector(pulse) for name, pulse in pulse_detectors.items()}
    with lowered_graphs() as graphs:
        uwb.evaluate(
            scenario,
            detectors | {"rake": uwb.MrcRake()},
            -3,
            stop=uwb.Stop(0, 40),
            device="cpu",
            compile=True,
            block_packets=5,
        )
        # Counts of errors would hide a small fault in the LLRs.
        observation = uwb.simulate(scenario, 5, torch.Generator().manual_seed(0)).observe(3)
        with torch.no_grad():
            compiling.compiled(llrs, torch.device("cpu"))(list(detectors.values()), observation)
            with paths_of_a_gpu(packets=2):
                llrs_under_load()
    for number, graph in enumerate(graphs):
        sizes = [len(kernel.compile_for_sm_80()) for _, kernel in kernels_in(graph.source)]
        print(f"{graph.name}: {len(sizes)} kernels compiled for sm_80, {sum(sizes):,} bytes", flush=True)
        torch.save((graph.name, graph.source, graph.inputs, graph.outputs), folder / f"{number}.pt")


def compare(folder: Path) -> None:
    """Run the saved graphs in Triton's interpreter, and require their eager results."""
    from eval.gpu.kernels import interpret

    # The interpreter also computes the lanes that a kernel masks.
    np.seterr(divide="ignore", invalid="ignore")
    for path in sorted(folder.glob("*.pt")):
        name, source, inputs, expected = torch.load(path, weights_only=True)
        found = interpret(source, inputs)[: len(expected)]
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)
        gaps = [one.double() - other.double() for one, other in zip(found, expected, strict=True)]
        worst = max(float(gap.abs().max()) for gap in gaps)
        print(f"{name}: the interpreter is within {worst:.1e} of eager")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--interpret", type=Path, metavar="FOLDER", help="the second step, which the check starts")
    saved_graphs = parser.parse_args().interpret
    if saved_graphs:
        compare(saved_graphs)
        return
    require_few_launches()
    with tempfile.TemporaryDirectory() as folder:
        lower_and_compile(Path(folder))
        # Triton chooses between compiling and interpreting when it is imported, so this takes another process.
        command = [sys.executable, "-m", "eval.gpu.check", "--interpret", folder]
        sys.exit(subprocess.call(command, env=os.environ | {"TRITON_INTERPRET": "1"}))


if __name__ == "__main__":
    main()
