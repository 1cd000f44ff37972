import pytest

from tests.support.load import Fleet


@pytest.fixture
async def fleet(tmp_path):
    """Eight devices, to be enrolled with `await fleet.enroll(...)`."""
    fleet = Fleet(tmp_path / "data")
    yield fleet
    await fleet.close()
