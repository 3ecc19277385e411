"""The experiments of the paper, rerun beside its published figures."""
