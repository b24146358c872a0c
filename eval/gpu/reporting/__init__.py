"""The parts of `make gpu-report`, which need only torch and what Lightning brings."""
