"""Solvers and preconditioners. They see PETSc matrices and arrays, never a mesh or a form."""
