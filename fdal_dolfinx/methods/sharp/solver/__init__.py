"""The solvers of the sharp method's positive system."""
