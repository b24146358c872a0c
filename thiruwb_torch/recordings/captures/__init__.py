"""Recorded chips with the description of their link: the file format, and detection from it."""
