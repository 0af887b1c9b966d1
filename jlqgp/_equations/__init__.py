"""The right sides of S, D and E, regimes included: the only place that knows them.

The least expected cost is ½ xᵀS x + Dᵀx + E. Here it is one quadratic form ½ zᵀP z in z = (x, 1),
and the running cost is one in w = (x, 1, u). In shapes, `z` is m + 1 and `w` is m + 1 + n.
docs/equations.md defines the other symbols.
"""
