import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def outside_data():
    """The folder of other people's captures and topologies."""
    if "MCMRPD_TEST_DATA" not in os.environ:
        pytest.skip("MCMRPD_TEST_DATA does not name the folder of captures and topologies")
    return Path(os.environ["MCMRPD_TEST_DATA"])
