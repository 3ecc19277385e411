"""The loops that NumPy would be too slow for, in C.

`kernels.h` says what each does, and `library` compiles and calls them.
"""
