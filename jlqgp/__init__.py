"""Linear-quadratic control under Gaussian noise and Poisson jumps."""
