"""The figures of tests/walkers.py, by SciPy's DOP853 with equations of motion derived by hand.

In both robots, mass i is at `sum_j arms[i, j] (sin q_j, cos q_j)`. So the mass matrix is
`C_jk cos(q_j - q_k)`, where `C = arms' diag(masses) arms`.
"""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

OPTIONS = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-13}


def dynamics(arms, masses, g, q, v):
    """`M` and `f` of `M v' = f`. Gravity pulls towards `q = pi`, or `q = 0` if `g` is negative."""
    inertia, angles = arms.T @ (masses[:, None] * arms), q[:, None] - q
    force = g * (masses @ arms) * np.sin(q) - (inertia * np.sin(angles)) @ v**2
    return inertia * np.cos(angles), force


def falling(fn):
    fn.terminal, fn.direction = True, -1
    return fn


def derivative(fn, x, h):
    """Central differences of fourth order."""
    return (8 * (fn(x + h) - fn(x - h)) - (fn(x + 2 * h) - fn(x - 2 * h))) / (12 * h)


CHAIN = np.tril(np.ones((5, 5))) / 5, np.ones(5), -9.81


def chain(c):
    """The first link's angle at t = 3, and the number of impacts until then."""

    def field(t, y):
        mass, force = dynamics(*CHAIN, y[:5], y[5:])
        return np.concatenate([y[5:], np.linalg.solve(mass, force - c * y[5:])])

    wall = falling(lambda t, y: np.sin(y[:5]).sum() / 5 + 0.1)
    t, y, impacts = 0.0, np.concatenate([np.linspace(0.5, 0.7, 5), np.zeros(5)]), 0
    while (sol := solve_ivp(field, (t, 3.0), y, events=wall, **OPTIONS)).status == 1:
        t, (q, v), impacts = sol.t[-1], np.split(sol.y[:, -1], 2), impacts + 1
        normal = np.cos(q) / 5
        response = np.linalg.solve(dynamics(*CHAIN, q, v)[0], normal)
        y = np.concatenate([q, v - 1.8 * (normal @ v) / (normal @ response) * response])
    return sol.y[0, -1], impacts


def chain_angle(c):
    return chain(c)[0]


def chain_slope(c):
    return derivative(chain_angle, c, 1e-5)


ARMS = np.array([[0.5, 0, 0], [1, -0.5, 0], [1, 0, 0], [1, 0, 0.5]])
MASSES = np.array([5.0, 5.0, 15.0, 10.0])
ACTUATION = np.array([[-1.0, 0.0], [0.0, -1.0], [1.0, 1.0]])
GAIT = np.array([0.512, 0.073, 0.035, -0.819, -2.27, 3.26, 3.11, 1.89])
LANDING = np.pi / 8


def postures(a):
    """The swing leg's and the torso's angles as polynomials in the stance leg's."""
    return Polynomial(a[4:]) * Polynomial([-(LANDING**2), 0, 1]) - [0, 1], Polynomial(a[:4])


def impact(y):
    """Momentum balance with the stance foot set free, and the swing foot brought to rest."""
    q, v = np.split(y, 2)
    turning = np.array([np.cos(q), -np.sin(q)])
    coupling = turning * (MASSES @ ARMS)
    angular = dynamics(ARMS, MASSES, 9.8, q, v)[0]
    mass = np.block([[angular, coupling.T], [coupling, MASSES.sum() * np.eye(2)]])
    contact = np.hstack([turning * [1, -1, 0], np.eye(2)])
    system = np.block([[mass, contact.T], [contact, np.zeros((2, 2))]])
    v = np.linalg.solve(system, np.append(mass[:, :3] @ v, [0, 0]))
    return np.concatenate([q[[1, 0, 2]], v[[1, 0, 2]]])


def step(y, a, slope=0.0):
    """The state after the next impact, the time until then and the integral of `|u|²`.

    It is None if the stance leg turns back. `y` has angles from the vertical, and the gait from the
    normal of the ground, which descends at `slope`.
    """
    curves = [[p.deriv(order).coef[::-1] for p in postures(a)] for order in range(3)]

    def field(t, y):
        q, v = y[:3], y[3:6]
        wanted, rate, bend = np.array([[np.polyval(p, q[0] - slope) for p in c] for c in curves])
        jacobian = np.column_stack([-rate, np.eye(2)])
        mass, force = dynamics(ARMS, MASSES, 9.8, q, v)
        system = np.block([[mass, -ACTUATION], [jacobian, np.zeros((2, 2))]])
        demand = bend * v[0] ** 2 - 900 * (q[1:] - slope - wanted) - 60 * jacobian @ v
        acceleration, u = np.split(np.linalg.solve(system, np.append(force, demand)), [3])
        return np.hstack([v, acceleration, u @ u])

    events = falling(lambda t, y: LANDING + slope - y[0]), falling(lambda t, y: y[3])
    sol = solve_ivp(field, (0, 20), np.append(y, 0), events=events, **OPTIONS)
    return (impact(sol.y[:6, -1]), sol.t[-1], sol.y[6, -1]) if sol.t_events[0].size else None


def guess(a):
    q = [LANDING, *(p(LANDING) for p in postures(a))]
    v = 1.55 * np.array([1, *(p.deriv()(LANDING) for p in postures(a))])
    return impact(np.append(q, v))


def orbit(a):
    return fsolve(lambda y: step(y, a)[0] - y, guess(a), xtol=1e-9)


def multiplier(y, a, h=1e-5):
    """The size of the largest, by central differences."""
    columns = [(step(y + e, a)[0] - step(y - e, a)[0]) / (2 * h) for e in h * np.eye(6)]
    return max(abs(np.linalg.eigvals(columns)))


def gait(a):
    """The speed and the effort."""
    _, period, effort = step(orbit(a), a)
    return np.array([2 * np.sin(LANDING) / period, effort])


if __name__ == "__main__":
    print("chain: angles", chain_angle(0.02), chain_angle(0.05), "slope", chain_slope(0.05))
    y = orbit(GAIT)
    print("biped: period and effort", step(y, GAIT)[1:], "multiplier", multiplier(y, GAIT))
    print(
        "slopes of speed and effort", derivative(lambda h: gait(GAIT + h * np.eye(8)[0]), 0, 1e-4)
    )
