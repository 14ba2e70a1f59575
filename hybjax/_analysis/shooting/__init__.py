"""One periodic orbit, as a multipoint boundary-value problem.

Read `problem` first, which states the equations. `mesh` cuts a trajectory into their segments,
`check` says whether a solution is a motion of the system, and `floquet` gives its multipliers.
"""
