"""The Rake, and the views of a packet that a detector may look at.

The views are the Rake's samples with their collisions, the chips, the graph of bits and
the joint model.
"""
