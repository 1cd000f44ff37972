import pytest

from tests.support import sep2


@pytest.fixture
async def site(tmp_path, request):
    """A bench. A test's `settings` attribute, set by `configured`, overrides tables."""
    async with sep2.bench(tmp_path, **getattr(request.function, "settings", {})) as bench:
        yield bench


@pytest.fixture
async def home(site):
    return await site.join("home")
