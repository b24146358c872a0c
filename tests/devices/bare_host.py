"""As a `sitecustomize`, this hides the installed packages in `ABSENT_PACKAGES`."""

import os
import sys
from importlib.machinery import PathFinder


class WithoutSomePackages(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        spec = super().find_spec(name, path, target)
        is_installed = spec is not None and "-packages" in str(spec.origin)
        return None if is_installed and name in ABSENT else spec

    @classmethod
    def find_distributions(cls, *arguments, **options):
        for found in super().find_distributions(*arguments, **options):
            if found.name.lower() not in ABSENT:
                yield found


if __name__ == "sitecustomize":
    ABSENT = os.environ["ABSENT_PACKAGES"].split()
    sys.meta_path[sys.meta_path.index(PathFinder)] = WithoutSomePackages
