"""Error estimates and tolerances, effective properties, and the sizing of grids."""

# Here and not in `sizing`, since the commands' help must load without DOLFINx.
DEFAULT_UNKNOWNS = {2: 300_000, 3: 100_000}
"""By dimension, the most unknowns on a background whose cells the user has not chosen."""
