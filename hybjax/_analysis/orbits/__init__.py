"""One periodic orbit, by Newton's method on the return map.

Read `return_map` first, which states the equations, and then `search`, which solves them.
`periodic_orbit` gives the solution its derivatives and its multipliers.
"""
