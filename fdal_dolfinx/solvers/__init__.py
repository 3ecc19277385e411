"""What both methods' solvers share. They see PETSc matrices and arrays, never a mesh or a form.

The Krylov driver with its checks, the scaling, factorisations, and multigrid.
"""
