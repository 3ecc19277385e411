"""FD-DLM: the paper's fictitious domain method with a distributed Lagrange multiplier.

`assembler` builds the saddle point system, with C from `coupling`. `published` has the paper's
preconditioners, `default` our own, and `limits` the warnings of what the method cannot give.
"""
