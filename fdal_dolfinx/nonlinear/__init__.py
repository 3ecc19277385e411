"""Users' own nonlinear forms, by Newton's method.

`tangent` turns a residual into a linear problem, `state` holds the iterate around which it does
so, and `problem` repeats the linear solves.
"""
