"""Read and write a planner's files: plants, event lists, status files and downtime logs.

The readers that return arrays import JAX only once a file has passed its checks, and `check`, `fit`
and `init` do not import it at all.
"""

import lazy_loader as _lazy

# The public names are listed in __init__.pyi and imported on first use, so that `jlqgp --help` does
# not wait for Pydantic and NumPy.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
