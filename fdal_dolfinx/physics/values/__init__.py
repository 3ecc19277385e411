"""Turns numbers, callables, expressions and dicts by tag into UFL, and follows their changes."""
