import fcntl

import pytest
from hypothesis import HealthCheck, settings

from tests.support.postgres import running_postgres
from tests.support.xsd import every_payload_is_valid  # noqa: F401 (an autouse fixture)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture
def multicast_dns(tmp_path_factory):
    """One test at a time, as every worker hears what another announces on loopback."""
    with open(tmp_path_factory.getbasetemp().parent / "multicast-dns.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    """An empty database of each kind."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path / 'test.db'}"
    return request.getfixturevalue("postgres").new_database()
