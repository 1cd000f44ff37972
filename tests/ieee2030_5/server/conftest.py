import pytest

from tests.support import sep2


@pytest.fixture
async def site(tmp_path, request):
    """A bench. A test's `settings` attribute, set by `configured`, overrides tables."""
    tables = dict(getattr(request.function, "settings", {}))
    if "database_url" in request.fixturenames:  # such a test runs on each kind of database
        url = request.getfixturevalue("database_url")
        tables["server"] = {**tables.get("server", {}), "database": url}
    async with sep2.bench(tmp_path, **tables) as bench:
        yield bench


@pytest.fixture
async def home(site):
    return await site.join("home")
