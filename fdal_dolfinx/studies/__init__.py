"""What takes more than one solve: error estimates, tolerances and effective properties."""
