"""Moreau's time stepping, which shares nothing with hybjax. Its error is of the first order."""

import jax
import jax.numpy as jnp
from jax import lax

SWEEPS = 40


def time_stepped(places, masses, force, q, v, mu, e, t1, steps, tidy=lambda q, v: (q, v)):
    """The last `(q, v)`. `places(q)` has a row for each contact: its gap, and then its slips."""
    dt = t1 / steps

    def step(state, _):
        (q, before), was_pressed = state
        q += dt / 2 * before
        rows, gaps = jax.jacfwd(places)(q), places(q)[:, 0]
        # A curved contact would drift open while it is pressed, and so miss others' impacts.
        touches = (gaps <= 0) | was_pressed
        squares = jnp.einsum("crv,v->cr", rows**2, 1 / masses)
        rebound = e * jnp.minimum(rows[:, 0] @ before, 0)

        def project(count, carry):
            """One contact's impulse, onto its cone."""
            v, impulses = carry
            i = count % len(rows)
            old, rates = impulses[i], rows[i] @ v
            push = touches[i] * jnp.maximum(old[0] - (rates[0] + rebound[i]) / squares[i, 0], 0)
            rub = old[1:] - rates[1:] / squares[i, 1:].sum()
            rub *= jnp.minimum(1, mu * push / (jnp.linalg.norm(rub) + 1e-300))
            new = jnp.append(push, rub)
            return v + (new - old) @ rows[i] / masses, impulses.at[i].set(new)

        free = before + dt * force / masses, jnp.zeros_like(squares)
        v, impulses = lax.fori_loop(0, SWEEPS * len(rows) * touches.any(), project, free)
        return (tidy(q + dt / 2 * v, v), impulses[:, 0] > 0), None

    return lax.scan(step, ((q, v), jnp.zeros(len(places(q)), bool)), length=steps)[0][0]
