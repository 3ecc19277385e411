"""The solvers of the sharp method's symmetric, positive system."""
