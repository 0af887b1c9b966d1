from tests.production.files.conftest import save

__all__ = ["save"]
