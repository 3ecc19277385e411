"""The saddle point system of FD-DLM."""
