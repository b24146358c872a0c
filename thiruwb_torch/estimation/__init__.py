"""Taps and noise from symbols that are known, or already decided."""
