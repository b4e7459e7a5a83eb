"""Models that are a prior and a likelihood in plain Python, as nested samplers take.

They have no gradient, and the likelihood may be slow. So it is called as a user's own
target is: with the same safeguards, through a pool, and never twice at one point.
"""
