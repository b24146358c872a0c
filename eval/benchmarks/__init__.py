"""The benchmarks: speed and memory, the cost of the guards, and the board of tuned rivals."""
