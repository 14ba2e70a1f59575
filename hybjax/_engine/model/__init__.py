"""The atlas, traced: its functions as jaxprs of a flat state, and the tables that join them.

`evaluator.py` says what the atlas means at one point, `tracer.py` traces that for a run, and
`system.py` is how the rest of the engine calls the result.
"""
