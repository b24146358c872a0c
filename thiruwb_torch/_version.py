"""The version of the toolkit, which stands here alone."""

__version__ = "1.3.0"
