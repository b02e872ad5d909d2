from contextlib import ExitStack, closing

import pytest

from flight.errors import InputError
from flight.vehicles.parrot.drone import check_installed
from tests.emulated.rig import Rig


@pytest.fixture
def emulate(tmp_path):
    try:
        check_installed()
    except InputError as error:
        pytest.skip(str(error))
    with ExitStack() as rigs:
        yield lambda **options: rigs.enter_context(closing(Rig(tmp_path, **options)))
