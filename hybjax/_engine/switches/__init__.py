"""Jumps that are hidden in a function: finding them in its jaxpr, and holding them fixed.

A *switch* is a Boolean or a whole number that a function computes from the time or the state. Its
*outcome* is held during a step, so that the step sees a smooth function, and its *margins*, which
are positive while that outcome is the true one, are watched like boundaries. When a margin
reaches zero the switch *flips*, and another outcome is held.

`kinds` has the rule of each operation that is a switch, and `idioms` the switches that take several
operations to write. `kinks` says which are worth watching. `finding` applies all that to a jaxpr,
and `holding` makes the result a function of the outcomes. `sliding` flips the switches of a field,
or slides along them. `reversals` notices the one common jump that cannot be held.
"""
