"""Importance sampling: make errors likelier, and weight each by its likelihood ratio.

An error needs a bad channel, a bad estimate of it, collisions or noise, and often some
of each. So all four are tilted, in `channels`, `estimates`, `hops` and `noise`, and
`sampler` puts the tilts together.

Each is drawn from a mixture that includes its true distribution, which bounds its
weight. The weights multiply. One user's bits are scored in each packet. No tilt depends
on which SNR points or detectors are listed.
"""
