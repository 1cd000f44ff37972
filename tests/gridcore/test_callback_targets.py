import pytest

from gridcore.callback_targets import refusal


@pytest.mark.parametrize(
    ("url", "allowed", "resolved", "passes"),
    [
        ("https://127.0.0.1:9443/n", ["loopback"], None, True),
        ("https://[::1]/n", ["loopback"], None, True),
        ("https://127.0.0.1/n", ["public"], None, False),
        ("https://127.1/n", ["public"], None, False),
        ("https://0x7f000001/n", ["public"], None, False),
        ("https://[::ffff:127.0.0.1]/n", ["public"], None, False),
        ("https://10.1.2.3/n", ["public", "loopback"], None, False),
        ("https://10.1.2.3/n", ["10.0.0.0/8"], None, True),
        ("https://device.example/n", ["public"], None, True),
        ("https://device.example/n", ["public"], "10.1.2.3", False),
        ("https://device.example/n", ["*.example"], "10.1.2.3", True),
        ("https://loopback/n", ["loopback"], "10.1.2.3", False),
        ("http://127.0.0.1/n", ["loopback"], None, False),
        ("https://user@127.0.0.1/n", ["loopback"], None, False),
        ("https://127.0.0.1:99999/n", ["loopback"], None, False),
        ("https://127.0.0.1/a\r\nb", ["loopback"], None, False),
        ("/relative", ["loopback"], None, False),
    ],
)
def test_the_policy_on_addresses_that_devices_give(url, allowed, resolved, passes):
    assert (refusal(url, allowed, resolved) is None) == passes
