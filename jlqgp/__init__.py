"""Linear-quadratic control under Gaussian noise and Poisson jumps."""

import lazy_loader as _lazy

# The public names are listed in __init__.pyi. Loading them late lets `jlqgp check` do without JAX.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
