"""The experiments of the paper, rerun beside its published figures.

`cases` are the problems, and `experiments` pairs the runs of `measure` with the `published`
figures. `command` makes the runs, `tables` formats them, and `store` keeps them.
"""
