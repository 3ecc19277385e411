"""Cuts a background along a closed surface.

The surface's facets become flat tiles, which are clipped into fragments, which are grouped into
patches. `background` leads from there to a rule for each cut cell, with a cutter for each kind of
background. `joins` finds facets that lie against each other, and `pieces` divides the cells that a
thin body crosses.
"""
