"""Captures of which only the hops, the polarities and the pilots are known. Times here count samples."""
