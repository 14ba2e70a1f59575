"""Questions about a hybrid system, all answered through the engine.

Each part imports only from those before it: `arguments`, `local`, `attractors`, `orbits`,
`shooting`, `continuation`.
"""
