"""Checks, devices, files, descriptions and random numbers. Nothing here knows about radio."""
