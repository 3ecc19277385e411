"""Where two meshes meet. Knows no physics.

`search` finds points among one rank's cells, `locate` among all, and `points` evaluates functions
there. The others hold the facets and named sides of a boundary, surfaces and their periodic images,
and the refusal of overlaps. `cut` cuts a background along a surface.
"""
