"""The assembled blocks and loads, with boundary conditions and null spaces."""
