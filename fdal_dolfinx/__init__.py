"""Elliptic interface problems on unfitted meshes, with FEniCSx and PETSc."""
