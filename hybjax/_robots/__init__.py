"""Atlases from a robot's file. MuJoCo only reads that. Each module imports from those before it.

spatial       vectors, rotations and twists, for many bodies at once
model         a robot's numbers and tables
frames        where its bodies are, and how each joint moves them
dynamics      the mass matrix, and the forces of gravity and inertia
drives        springs, dampers and actuators
shapes        how two shapes touch
contacts      all gaps, and the rows of the contacts that are near
linkages      the equalities
rows          the rows of both
tree          the tables of the bodies and the joints, from MuJoCo's model
pairs         the tables of what may touch
support       what is refused
reading       from a file to a `Model`
source        a robot as a source for `_mechanics`
robot         the atlas

Up to `linkages` they compute with NumPy when they are given its arrays. So a check of the start
compiles nothing, and whatever depends on the file alone is worked out before a run is traced.
"""
