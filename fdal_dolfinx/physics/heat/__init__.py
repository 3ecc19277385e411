"""What diffusion has beyond a steady, linear problem.

`storage` holds the capacity and the field of the past, `marching` steps in time, `nonlinear`
iterates, `flow` adds advection, and `problem` is the problem that `diffusion` returns.
"""
