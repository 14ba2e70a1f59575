"""A branch of periodic orbits, and its bifurcations.

The host takes the decisions, in NumPy, and calls compiled code for each orbit and each run.

    continuation, bifurcation_curve    the entry points, in one parameter and in two
    branch                             what they return
    stepping                           the predictor, and the length of its steps
    curve, corrector                   the metric, and Newton's method back onto the curve
    bifurcation, doubling              where a multiplier crosses the unit circle
    border, grazing                    where the orbit's events change, and what that is called
    conditions, edge                   what defines a curve of smooth bifurcations, or of grazings
"""
