"""The sharp method on a periodic cell, under a given mean gradient."""
