"""All that keeps the programs and files of earlier releases working.

A module here that is named after a package belongs to that package's layer.
"""
