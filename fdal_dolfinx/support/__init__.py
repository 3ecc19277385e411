"""MPI exchanges, PETSc helpers and options, timing, the machine. Knows no mesh or form."""
