"""Bodies without a mesh, whose inside lives on copies of the background's cells.

`base` says what a shape is. `balls`, `implicit` and `solid` are the three kinds. `files` reads
them, `mending` closes a flawed file's triangles, and `winding` says what those enclose. `partition`
divides cells along the tiles, and `cut` makes pieces, rules and `patches` of that. `nodes` finds
the pieces that share an unknown, and `body` is the mesh that carries the inside.
"""
