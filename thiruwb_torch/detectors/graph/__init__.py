"""Detectors on the graph of bits.

They use only public names, so each can be copied as a starting point.
"""
