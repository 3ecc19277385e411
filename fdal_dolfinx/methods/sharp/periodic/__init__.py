"""The sharp method in a periodic cell, under given mean gradients.

The matrices are those of any problem, with another numbering and another geometry passed in.
"""
