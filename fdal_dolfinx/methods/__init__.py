"""The two discretisations, each with its assembly and its solvers.

`base` says what a method offers, and `registry` names its solvers.
"""
