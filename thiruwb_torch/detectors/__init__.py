"""Detectors: layers that turn an observation into LLRs, log P(+1)/P(−1)."""
