"""Turns {side: condition} into Dirichlet conditions and integrals on surfaces.

`named` sorts them, and `loads` has the classes that users write.
"""
