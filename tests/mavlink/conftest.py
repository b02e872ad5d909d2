from functools import partial

import pytest

from tests.mavlink.world import AUTOPILOTS, World


@pytest.fixture
def make_world(monkeypatch, tmp_path):
    return partial(World, monkeypatch, tmp_path)


@pytest.fixture(params=AUTOPILOTS)
def autopilot(request):
    return request.param
