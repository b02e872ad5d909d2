import pytest

from flight.errors import InputError
from flight.vehicles.bebop.drone import check_installed
from tests.emulated.rig import Rig


@pytest.fixture
def emulate(tmp_path):
    try:
        check_installed()
    except InputError as error:
        pytest.skip(str(error))
    rigs = []

    def start_rig(**options):
        rigs.append(Rig(tmp_path, **options))
        return rigs[-1]

    yield start_rig
    for rig in rigs:
        rig.close()
