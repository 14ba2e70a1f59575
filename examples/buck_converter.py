"""A buck converter from parts, whose digital controller is tuned by gradient.

The power stage has a diode, which blocks once the current has fallen to zero. A modulator drives
its switch. A sensor samples the voltage, and reports it one tick later. A PI controller sets the
duty at every other period of the modulator. The load doubles in the middle of the run.

Time is in milliseconds, and the rest in volts, amperes and ohms.
"""

import jax
import jax.numpy as jnp

import hybjax as hj

jax.config.update("jax_enable_x64", True)

SUPPLY, GOAL = 12.0, 5.0
INDUCTANCE, CAPACITANCE, RESISTANCE = 0.1, 0.2, 0.15
PERIOD, TICK, END = 0.02, 0.04, 6.0
GUESS = {"p": 0.002, "i": 0.02}


def still(t, y, _):
    return None


def clocked(reset):
    return hj.Atlas({"on": hj.Patch(still, {"tick": hj.every(TICK, hj.Transition("on", reset))})})


def conducts(t, y, u):
    current, voltage = y
    across = SUPPLY * u["gate"] - voltage - RESISTANCE * current
    return jnp.array([across / INDUCTANCE, (current - voltage / u["ohms"]) / CAPACITANCE])


def blocks(t, y, u):
    return jnp.array([0, -y[1] / u["ohms"] / CAPACITANCE])


runs_dry = hj.Boundary(lambda t, y, u: y[0], hj.Transition("blocks"))
is_driven = hj.Boundary(lambda t, y, u: y[1] - SUPPLY * u["gate"], hj.Transition("conducts"))
stage = hj.Atlas(
    {
        "conducts": hj.Patch(conducts, {"runs_dry": runs_dry}),
        "blocks": hj.Patch(blocks, {"is_driven": is_driven}),
    },
    state_names=["current", "voltage"],
)

# The modulator's state is its gate. It takes the duty at the start of each period.
closes = hj.every(PERIOD, hj.Transition("high", lambda t, y, duty: hj.Discrete(1.0)))
opens = hj.after(
    lambda t, y, duty: PERIOD * duty, hj.Transition("low", lambda t, y, duty: hj.Discrete(0.0))
)
modulator = hj.Atlas(
    {
        "low": hj.Patch(still, {"closes": closes}),
        "high": hj.Patch(still, {"closes": closes, "opens": opens}),
    }
)


def sample(t, y, voltage):
    return hj.Discrete({"taken": voltage, "reported": y.value["taken"]})


def regulate(t, y, u):
    error = GOAL - u["measured"]
    total = y.value["total"] + TICK * error
    return hj.Discrete({"total": total, "duty": jnp.clip(u["p"] * error + u["i"] * total, 0, 0.95)})


doubles = hj.at(END / 2, hj.Transition("on", lambda t, y, _: hj.Discrete(y.value / 2)))
load = hj.Atlas({"on": hj.Patch(still, {"doubles": doubles})})


def connect(t, y, gains):
    return {
        "stage": {"gate": y["modulator"].value, "ohms": y["load"].value},
        "sensor": y["stage"][1],
        "controller": gains | {"measured": y["sensor"].value["reported"]},
        "modulator": y["controller"].value["duty"],
        "load": None,
    }


# At a tick the parts fire in this order, so each sees what the one before it has just put out.
converter = hj.parallel(
    {
        "sensor": clocked(sample),
        "controller": clocked(regulate),
        "modulator": modulator,
        "load": load,
        "stage": stage,
    },
    connect,
)
OFF = {
    "sensor": hj.Discrete({"taken": 0.0, "reported": 0.0}),
    "controller": hj.Discrete({"total": 0.0, "duty": 0.0}),
    "modulator": hj.Discrete(0.0),
    "load": hj.Discrete(4.0),
    "stage": jnp.zeros(2),
}


def squared_error(gains):
    """It is weighted by the time, so that an offset that lasts counts for more than the start."""

    def error(t, y, _):
        return t * (y["stage"][1] - GOAL) ** 2

    return hj.simulate(converter, 0.0, END, OFF, gains, integrand=error, record=False).integral


def main():
    tuned = hj.tune(squared_error, GUESS, bounds=(1e-4, 1.0))
    print(f"squared error {squared_error(GUESS):.3f} at first, and {tuned.loss:.3f} once tuned")
    print(f"p = {tuned.params['p']:.4f}, i = {tuned.params['i']:.4f}")
    return tuned


if __name__ == "__main__":
    main()
