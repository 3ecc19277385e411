"""The sharp method: regions of one material each, joined by Nitsche's terms on interfaces.

`matrices` assembles a list of `regions` and the `terms` between them, from a `geometry` and a
`numbering`. `assembler` adds the loads and reads the results within a boundary, and `periodic`
does so in a periodic cell. `solver` solves either.
"""
