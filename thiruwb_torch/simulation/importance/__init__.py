"""Importance sampling: make errors likelier, and weight each by how much likelier it was made.

An error needs a bad channel, a bad estimate of it, collisions or noise, and often some of each, so all are tilted. Each
is drawn from a mixture that includes its true law, which bounds its weight; the weights multiply. One user's bits are
scored in each packet. No tilt depends on which SNR points or detectors are listed.
"""
