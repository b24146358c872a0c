"""Whole sweeps, from their arguments to the files in their folder."""
