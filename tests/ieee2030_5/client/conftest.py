import pytest

from tests.support.sep2_scripted import default_limit, scripted


@pytest.fixture
async def server(tmp_path):
    async with scripted(tmp_path) as one:
        yield one


@pytest.fixture
def limited(server):
    """A scripted server whose best program has a default export limit of 1,500 W."""
    server.pages["/p1.dflt"] = default_limit(1500)
    return server
