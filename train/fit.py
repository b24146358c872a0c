"""Train a detector from Hydra configs. This is the command thiruwb-train.

    python -m train.fit --help
    python -m train.fit experiment=crowded trainer.max_steps=200

The configs are in conf/.
"""

import sys
from pathlib import Path

from thiruwb_torch.cli.train import main

if __name__ == "__main__":
    # Run as a file, this folder is on the path, where its files would hide your own modules of the same names.
    here = str(Path(__file__).resolve().parent)
    sys.path[:] = [folder for folder in sys.path if folder != here]
    main()
