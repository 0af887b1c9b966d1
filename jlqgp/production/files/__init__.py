"""The files that planners have: plants, event lists, status files and downtime logs."""

import lazy_loader as _lazy

# The names are listed in __init__.pyi. Loading them late spares `jlqgp --help` the readers.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
