import pytest
from training_support import plant_forest


@pytest.fixture(scope="session")
def forest(tmp_path_factory):
    return plant_forest(tmp_path_factory.mktemp("forest"))
