"""Choosing observations: the paper's rule, optimal designs and their certificates. Start at `design.py`.

Symbols: n candidates, b readings in each, r coordinates, q targets. A design is a list of candidates'
indices, in which a replicate is listed again.
"""
