"""Tuning parameters: by gradient descent, under constraints, and for an expected value.

Read `loop.py` first. It is the one loop, and `run.py` holds what that has reached. It drives three
methods: `descent.py`, `slsqp.py` and `multipliers.py`. They all work on one NumPy vector, which
`space.py` makes of the user's pytree, and at which `objective.py` evaluates the loss.
"""
