"""Diffusion and elasticity, from materials and conditions to forms.

`values` turns what users pass into UFL, `conditions` does so for boundary conditions, and
`model_problem` puts the forms together.
"""
