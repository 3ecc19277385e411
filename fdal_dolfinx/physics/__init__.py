"""Diffusion and elasticity, from materials and conditions to forms.

`values` turns what users pass into UFL, and `conditions` does so for boundary conditions. `model`
holds the `elements` and the checked materials, and `model_problem` puts the forms together. `heat`
adds what only diffusion has.
"""
