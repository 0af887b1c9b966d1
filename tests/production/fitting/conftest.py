from tests.production.files.conftest import save
from tests.production.files.logs.conftest import fit

__all__ = ["fit", "save"]
