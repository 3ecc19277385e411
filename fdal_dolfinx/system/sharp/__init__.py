"""The symmetric, positive system of the sharp method."""
