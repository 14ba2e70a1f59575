"""Small parts for the tests to put together."""

import jax.numpy as jnp

import hybjax as hj

TIGHT = hj.Integrator(rtol=1e-11, atol=1e-12)


def still(t, y, args):
    return None


def one_patch(field, **boundaries):
    return hj.Atlas({"on": hj.Patch(field, boundaries)})


def ticking(period, reset=None):
    return one_patch(still, tick=hj.every(period, hj.Transition("on", reset)))


def take_input(t, y, u):
    return hj.Discrete(u)


def count(t, y, args):
    return hj.Discrete(y.value + 1)


integrator = one_patch(lambda t, x, u: u)

_tick = hj.every(0.01, hj.Transition("closed"))
_opens = hj.after(lambda t, v, duty: 0.01 * duty, hj.Transition("open"))
chopper = hj.Atlas(
    {
        "closed": hj.Patch(lambda t, v, duty: 12 - v, {"tick": _tick, "opens": _opens}),
        "open": hj.Patch(lambda t, v, duty: -v, {"tick": _tick}),
    }
)

thermostat = hj.Atlas(
    {
        "on": hj.Patch(
            lambda t, x, u: 30 - x + u,
            {"hot": hj.Boundary(lambda t, x, u: 22 - x, hj.Transition("off"))},
        ),
        "off": hj.Patch(
            lambda t, x, u: 10 - x + u,
            {"cold": hj.Boundary(lambda t, x, u: x - 18, hj.Transition("on"))},
        ),
    }
)


def ring(n):
    names = [f"room{i}" for i in range(n)]

    def leaks(t, y, leak):
        return {a: leak * (y[b] - y[a]) for a, b in zip(names, [*names[1:], names[0]], strict=True)}

    y0 = dict(zip(names, jnp.linspace(18.2, 21.8, n), strict=True))
    return hj.parallel(dict.fromkeys(names, thermostat), leaks), y0


# A unit mass on a floor, in a gravity of 10. Its input is a force.
weight = hj.mechanical(
    lambda t, q, v, u: v**2 / 2 - 10 * q,
    {"floor": hj.Contact(lambda t, q, u: q)},
    force=lambda t, q, v, u: u,
)
