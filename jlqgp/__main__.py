"""`python -m jlqgp`."""

from .cli import main

raise SystemExit(main())
