#!/usr/bin/env bash
# Install a wheel of this checkout, or the requirement given, in a new venv elsewhere, and run all eight commands.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"$root/.venv/bin/python" -m venv venv
if [ $# -eq 0 ]; then
  # Built from a copy, so that no stale build folder can add files.
  mkdir source
  cp -r "$root"/{pyproject.toml,README.md,conf,thiruwb_torch} source
  venv/bin/python -m pip wheel --quiet --no-deps --wheel-dir dist ./source
  set -- dist/*.whl
fi
venv/bin/python -m pip install --quiet -c "$root/constraints.txt" "$1"
export PATH="$work/venv/bin:$PATH"

python - <<'PYTHON'
from importlib import metadata, resources
import torch
import thiruwb_torch as uwb

assert metadata.version("thiruwb-torch") == uwb.__version__
assert (resources.files(uwb) / "py.typed").is_file()
assert metadata.distribution("thiruwb-torch").read_text("top_level.txt").split() == ["thiruwb_torch"]
generator = torch.Generator().manual_seed(0)
link = uwb.System(symbols=10).draw_link(uwb.Ieee3a(), 1, generator)
uwb.save_capture("a.mat", link.transmit(link.random_bits(generator)) + link.random_noise(0.1, generator), link)
(uwb.HrpFrame(uwb.with_fcs(b"a"), sync_symbols=16).chips() + 0j).numpy().tofile("a.cfile")
PYTHON
thiruwb-eval experiment=crowded snr_db=12 stop.max_bits=2000 output_dir=eval >log
thiruwb-paper experiment=figure4 figure.packets=32 output_dir=paper >>log
thiruwb-train system.users=4 training.batch_bits=200 trainer.max_steps=2 output_dir=train >>log
thiruwb-inspect "detectors=[learned]" bits=1000 output_dir=inspect >>log
thiruwb-detect capture=a.mat output_dir=detect >>log
thiruwb-frames capture=a.cfile sample_rate=499.2e6 output_dir=frames >>log
grep -q '"fcs_ok": true' frames/frames.json
thiruwb-compare "detectors=[rake]" scenarios=paper output_dir=compare >>log
thiruwb-plot runs=eval output_dir=plot >>log
thiruwb-eval --help | grep 'in a packet' >>log
ls compare/comparison.tex plot/ber.pdf eval/ber.png paper/figure4.pdf train/best.ckpt inspect/learned_10dB/exit_chart.png detect/detections.csv
# From the checkout, `python -m` takes the source there, whose configs lie beside the package.
(cd "$root" && python -m thiruwb_torch.cli.evaluate --help >/dev/null)
echo "all eight commands run from $1"
