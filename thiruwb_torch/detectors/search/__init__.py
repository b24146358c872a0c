"""Searches for the likeliest bits of a linear model."""
