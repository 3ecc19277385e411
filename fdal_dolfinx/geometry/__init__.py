"""Where two meshes meet. Knows no physics.

The search for points, the facets and named sides of a boundary, surfaces and their periodic
images, and the refusal of overlaps. `cut` cuts a background along a surface.
"""
