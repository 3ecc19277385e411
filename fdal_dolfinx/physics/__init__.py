"""Materials, boundary conditions, diffusion and elasticity."""
