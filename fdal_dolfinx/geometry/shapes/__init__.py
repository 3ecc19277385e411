"""Bodies without a mesh, whose inside lives on copies of the background's cells.

`base` says what a shape is. `balls`, `implicit` and `solid` are the three kinds, and `mending`
closes the triangles of a flawed file. `partition` divides cells along their tiles, and `cut` makes
pieces, rules and `patches` of that. `nodes` finds the pieces that share an unknown, and `body` is
the mesh that carries the inside.
"""
