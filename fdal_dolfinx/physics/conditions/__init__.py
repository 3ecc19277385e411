"""Turns {side: condition} into Dirichlet conditions and integrals on surfaces.

`named` sorts them into `fixed` values and `loads`, on sides or on the `body_surface`.
"""
