"""Multigrid for any symmetric, positive matrix."""
