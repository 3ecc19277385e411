"""Quadrature points, their background cells, and the matrix C. Knows no physics."""
