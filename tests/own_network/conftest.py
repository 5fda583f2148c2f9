import numpy as np
import pytest


@pytest.fixture
def data(data):
    return data[0].astype(np.float32), data[1]
