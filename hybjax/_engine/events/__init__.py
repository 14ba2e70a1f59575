"""Finding, locating and firing events.

The event logic is two state machines: the run's phases in `state`, and each guard's in `guards`.
One turn of the driver goes through these files in order:

    reading     evaluates the guards where the run stands
    detect      applies the rules of `guards` to that, and says which are due
    choice      picks the one that fires
    jump        applies its action, with `timing` for the tape, `flips` for a switch, and `zeno`

If none is due the run flows: `search` tests each step for a root, and `locate` finds it. `start`
looks for the first patch, and `memory` is what a resumed run knows of the one before.
"""
