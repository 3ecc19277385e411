"""What a solve returns.

`solution` is the user's record. `field` evaluates values, fluxes and stresses at points, `stress`
finds the peak, and `totals` and `reactions` give the sums by body and by side.
"""
