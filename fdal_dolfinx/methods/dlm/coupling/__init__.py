"""The matrix C: the multiplier's basis against the background's, by quadrature in the body."""
