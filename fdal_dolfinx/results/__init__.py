"""What a solve returns.

`solution` is the user's record. `field` evaluates values, fluxes and stresses at points, and the
other modules give totals by body and by side.
"""
