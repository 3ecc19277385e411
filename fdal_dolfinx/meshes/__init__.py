"""Making, measuring and refining meshes.

`box` and `round` make boxes, disks and balls, and `refine` makes finer meshes. `origin` records how
a mesh was made. `basis` and `cells` evaluate many cells at once. The others find what a mesh has: a
`grid`, a `periodic` cell, `borders`, separate `components`, and the `faceting` of its surface.
"""
