"""How far a solution is from the true one, and refinement until it is close enough."""
