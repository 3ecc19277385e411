"""The sharp method around shapes, where both regions have cut cells.

The matrices are those of any problem. `geometry` numbers the pieces' unknowns, `region` is the
inside, and `surface` makes the interfaces of the cut's patches. `necks` is for balls that meet in
less than a cell.
"""
