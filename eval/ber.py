"""Measure BER curves from Hydra configs. This is the command thiruwb-eval.

    python -m eval.ber --help
    python -m eval.ber experiment=crowded detectors=[sic,amp] snr_db=[8,12]

The configs are in conf/.
"""

import sys
from pathlib import Path

from thiruwb_torch.cli.evaluate import main

if __name__ == "__main__":
    # Run as a file, this folder is on the path, where its files would hide your own modules of the same names.
    here = str(Path(__file__).resolve().parent)
    sys.path[:] = [folder for folder in sys.path if folder != here]
    main()
