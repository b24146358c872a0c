"""A shortcut for CPUs: most of user 0's bits are shown right without a detector.

`bounds` finds the symbols that are in doubt, `picking` simulates those alone, and
`route` detects them and counts their errors.
"""
