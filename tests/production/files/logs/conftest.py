import pytest

from jlqgp.production import files


@pytest.fixture
def fit(save):
    return lambda text, **options: files.fit(save(text, "log.csv"), **options)


def remarked(result, *words):
    return any(all(word in note for word in words) for note in result.warnings)
