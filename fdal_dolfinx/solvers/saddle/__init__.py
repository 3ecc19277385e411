"""The default solver of FD-DLM's saddle point system, and `direct`."""
