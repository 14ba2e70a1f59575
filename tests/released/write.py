"""Pickles one of each public class. Run it with a release of hybjax installed:

python -m tests.released.write tests/released/NAME.pickle
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import optax

import hybjax as hj
from tests.released import functions as f
from tests.released.functions import below_threshold, charge, discharge

jax.config.update("jax_enable_x64", True)

boundaries = {
    "spike": hj.Boundary(below_threshold, hj.Transition("rest", discharge)),
    "rise": hj.Trigger(below_threshold, hj.Stop(), direction="up"),
}
timed = {"tick": hj.every(0.4, hj.Transition("rest")), "timeout": hj.after(5.0, hj.Stop())}
neuron = hj.Atlas({"rest": hj.Patch(charge, boundaries)})
section = hj.Section.at("rest", "spike")
integrator = hj.Integrator(rtol=1e-10, max_events=8)
drives = jnp.array([2.0, 3.0])
stored = {
    "atlas": hj.Atlas({"rest": hj.Patch(charge, boundaries | timed)}),
    "clock": hj.Section.every(0.5),
    "integrator": integrator,
    "solution": hj.simulate(neuron, 0, 1, 0.0, 2.0, ts=jnp.array([0.5]), integrator=integrator),
    "crossings": hj.poincare(neuron, section, 0, 0.0, 2.0, n=2),
    "orbit": hj.periodic_orbit(neuron, section, 0.0, 2.0),
    "equilibrium": hj.equilibrium(neuron, 0.0, 0.5),
    "branch": hj.continuation(neuron, section, 0.0, lambda drive: drive, 2.0, 3.0),
    "diagram": hj.orbit_diagram(neuron, section, 0.0, lambda x: x, drives, n=4, transient=4),
    "basins": hj.basins(neuron, section, lambda v: v, [jnp.array([0.0, 0.5])], 2.0),
}

counting = {
    "spike": hj.Boundary(f.voltage_below_threshold, hj.Transition("rest", f.discharge_and_count)),
    "scheduled": hj.at([0.25, 1.25], hj.Transition("rest")),
    "deadline": hj.after(1.75, hj.Stop(), since="patch"),
}
counter = hj.Atlas({"rest": hj.Patch(f.charge_and_hold, counting)})
at_rest = {"v": 0.0, "spikes": hj.Discrete(0)}
floor = hj.Contact(f.height, restitution=0.5, slip=f.along_floor, friction=f.coefficient)
slider = hj.mechanical(f.lagrangian, {"floor": floor})
thrown = jnp.zeros(2), jnp.array([2.0, 0.0])
tick = hj.every(1.0, hj.Transition("wait", f.quadratic))
quadratic = hj.Atlas({"wait": hj.Patch(f.still, {"tick": tick})}), hj.Section.at("wait", "tick")
(doubling,) = hj.continuation(*quadratic, -0.36, f.map_args, 0.5, 0.9).bifurcations
stored |= {
    "counter": counter,
    "dense": hj.simulate(
        counter, 0, 1, at_rest, 2.0, dense=True, integrand=f.voltage, integrator=integrator
    ),
    "relay": hj.filippov(f.down, f.up, f.above_half),
    "slider": slider,
    "sliding": hj.simulate(slider, 0, 0.1, thrown, 0.5, integrator=integrator),
    "doubling": doubling,
    "curve": hj.bifurcation_curve(*quadratic, doubling, f.map_args, 0.0, 0.5),
    "tuning": hj.tune(f.bowl, jnp.zeros(2), steps=1),
    "descent": hj.tune(f.bowl, jnp.zeros(2), optax.sgd(0.01, 0.5), steps=1, bounds=(-3, 3)),
    "constrained": hj.tune(f.bowl_on_a_line, jnp.zeros(2), steps=1),
    "penalised": hj.tune(f.bowl_on_a_line, jnp.zeros(2), optax.adam(0.1), steps=20),
    "loss": f.bowl_on_a_line(jnp.zeros(2)),
    "smoothed": hj.smoothed(f.bowl, 0.1, key=jax.random.PRNGKey(0), samples=256),
    "models": {name: getattr(hj.models, name)() for name in hj.models.__all__ if name != "Model"},
}
Path(sys.argv[1]).write_bytes(pickle.dumps(stored))
