"""The `results.json` of earlier releases. Nothing here may import torch.

Their rows need no migration, as each later column of a `Row` has a default.
"""

import warnings
from pathlib import Path
from typing import Any


def warn_of_outdated_results(content: dict[str, Any], file: Path) -> None:
    """Warn if a results file was made by an estimator that had a fault."""
    is_from_release_1 = "generators" not in content["config"]
    is_weighted = any(row["estimator"] == "importance" for row in content["rows"])
    if is_from_release_1 and is_weighted:
        warnings.warn(
            f"{file} is from release 1.0, whose importance sampling could miss most "
            "errors",
            stacklevel=3,
        )
