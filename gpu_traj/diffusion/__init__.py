"""A conditional diffusion model of vectors. It sees conditions and weights, and knows nothing of orbits."""
