from pathlib import Path

import pandas as pd
import pytest

from clpmodels import datasets

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    """Reads a file of real data, which is kept beside the repository and not in it."""

    def read(name):
        path = SHARED / name
        if not path.exists():
            pytest.skip(f"the real data file {name} is not in ../shared/data")
        return pd.read_stata(path) if path.suffix == ".dta" else pd.read_csv(path)

    return read


@pytest.fixture(scope="session")
def panel():
    return datasets.simulate_jobs_first(1200, 2, random_state=1)
