"""What all layers use, and what knows no mesh or form.

Exchanges between ranks, PETSc's objects and options, timing, and the machine's limits.
"""
