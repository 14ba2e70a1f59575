"""Atlases from a Lagrangian and contacts. Each module imports only from those before it.

contact            what a contact is
state              a mechanism in some state
source, equations  what is asked of a mechanism: its equations, as matrices and vectors
tolerances         when a gap, a speed or a force counts as zero
kinematics         which contacts touch, rest and slide
forces             the user's force, and dry friction in joints
lagrangian         the source for a Lagrangian. That for a tree of bodies is in `_robots`
projection         the removal of drift from the closed contacts
mode               the contacts' states for an epoch, and the offsets of its guards
motion             the field and the guards. Its head is the map of the whole: read it first
impacts            the resets
report             the forces and modes, for the user
mechanical         the atlas

Which contacts act, and with what forces, is for `_numerics.pivoting` and `_numerics.reactions`.
"""
