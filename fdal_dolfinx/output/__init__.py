"""What a solution becomes outside Python.

`paraview` writes the cells of `drawn_meshes`, and `picture` draws a `section`; both show
`quantities`. `report` makes text and JSON, and `files` replaces files safely.
"""
