"""Recorded signals: their file formats, and finding the users or the frames in them."""
