"""FD-DLM: the paper's fictitious domain method with a distributed Lagrange multiplier.

`assembler` builds the saddle point system, with C from `coupling` and `quadrature`. `published` has
the paper's preconditioners, and `default` our own. `limits` warns of what the method cannot give,
such as the narrow places that `gaps` finds.
"""
