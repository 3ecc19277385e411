"""How far a solution is from the true one, and refinement until it is close enough.

`control` decides what to do. `estimate` solves the problem's `recipe` again on finer meshes, and
`comparison` measures the difference.
"""
