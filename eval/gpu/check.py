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
from thiruwb_torch._kernels import compiling


def llrs(detectors: list[uwb.Detector], observation: uwb.Observation) -> torch.Tensor:
    return torch.stack([detector(observation).llr for detector in detectors])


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
        worst = max(float((one - other).abs().max()) for one, other in zip(found, expected, strict=True))
        print(f"{name}: the interpreter is within {worst:.1e} of eager")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--interpret", type=Path, metavar="FOLDER", help="the second step, which the check starts")
    saved_graphs = parser.parse_args().interpret
    if saved_graphs:
        compare(saved_graphs)
        return
    with tempfile.TemporaryDirectory() as folder:
        lower_and_compile(Path(folder))
        # Triton chooses between compiling and interpreting when it is imported, so this takes another process.
        command = [sys.executable, "-m", "eval.gpu.check", "--interpret", folder]
        sys.exit(subprocess.call(command, env=os.environ | {"TRITON_INTERPRET": "1"}))


if __name__ == "__main__":
    main()
