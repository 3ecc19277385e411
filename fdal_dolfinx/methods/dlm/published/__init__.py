"""The preconditioners of the paper, with its parameters and its stopping rule."""
