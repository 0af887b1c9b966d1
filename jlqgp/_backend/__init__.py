"""How work is compiled and where it runs: kernels, linear algebra, devices, threads and caches.

Nothing here knows of control problems, and nothing here changes a result beyond rounding. This is
the only folder that may use an unstable interface of JAX, XLA or Equinox.
"""
