"""From local matrices to PETSc, for both methods.

Sums of blocks, DOLFINx's matrices and vectors, rigid motions, the offset of the data, and
`system`, the record that solvers are given.
"""
