"""Measuring detectors: BER sweeps with intervals, and the statistics of their LLRs."""
