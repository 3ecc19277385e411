"""Multigrid for any symmetric, positive matrix: algebraic, or on given prolongations."""
