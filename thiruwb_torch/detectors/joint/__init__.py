"""Detectors that treat many bits jointly, with the true covariance of the noise."""
