"""Impulse responses from files: read as responses, then aligned, resampled, cut and scaled."""
