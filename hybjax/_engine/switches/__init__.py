"""Jumps that are hidden in a function: finding them in its jaxpr, and holding them fixed.

A *switch* is a Boolean or a whole number that a function computes from the time or the state. Its
*outcome* is held during a step, so that the step sees a smooth function, and its *margins*, which
are positive while that outcome is the true one, are watched like boundaries. When a margin
reaches zero the switch *flips*, and another outcome is held.

What counts as a switch:
    kinds        the rule of each operation that is one
    expansions   operations such as `argmax`, written in terms of those
    idioms       the switches that take several operations to write
    expressions  reads a jaxpr as expressions, for the idioms
    kinks        which kinks are worth watching
    cusps        functions such as `sqrt`, which need care beside a switch
    derivable    the same for a function that is differentiated before its switches are found

Finding them:
    sites        what is known of the switches of some code
    suspects     where a jump that is no switch may come from
    finding      applies all the above to a jaxpr
    holding      makes the result a function of the outcomes

During a run:
    surfaces     which switches lie on one surface
    settling     lets a motion settle on a kink
    mixture      the mathematics of sliding on several surfaces
    sliding      a field with switches, free or sliding
    sticking     what a flip does to that field

A jump that none of this finds is left to `stepping.hidden_jumps`.
"""
