"""The functions that the stored atlases name."""

import hybjax as hj

# A neuron: v' = drive - v, and a reset from 1 to 0.


def charge(t, v, drive):
    return drive - v


def below_threshold(t, v, drive):
    return 1 - v


def discharge(t, v, drive):
    return 0 * v


# The same neuron, which counts its spikes.


def charge_and_hold(t, y, drive):
    return {"v": drive - y["v"], "spikes": None}


def voltage_below_threshold(t, y, drive):
    return 1 - y["v"]


def discharge_and_count(t, y, drive):
    return {"v": 0 * y["v"], "spikes": hj.Discrete(y["spikes"].value + 1)}


def voltage(t, y, drive):
    return y["v"]


# A relay that slides on x = 1/2.


def down(t, x, args):
    return -1.0


def up(t, x, args):
    return 1.0


def above_half(t, x, args):
    return x - 0.5


# A point that slides on a floor. From a speed of 2 it stops after 0.2 / friction.


def lagrangian(t, q, v, friction):
    return v @ v / 2 - 10 * q[1]


def height(t, q, friction):
    return q[1]


def along_floor(t, q, friction):
    return q[0]


def coefficient(t, q, friction):
    return friction


# The map x -> x² - a - b², whose fixed point doubles its period where a + b² = 3/4.


def still(t, x, args):
    return 0 * x


def quadratic(t, x, args):
    return x**2 - args[0] - args[1] ** 2


def map_args(a, b=0.0):
    return a, b


def bowl(x):
    return (x[0] - 1) ** 2 + 10 * (x[1] - 2) ** 2


def bowl_on_a_line(x):
    """Its minimum is at (-9/11, 20/11)."""
    return hj.subject_to(bowl(x), zero=x[0] + x[1] - 1)
