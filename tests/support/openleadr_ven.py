from tests.support.environment import peer_module


def openleadr_ven(identity, url=None, **settings):
    return peer_module("openleadr").OpenADRClient(
        ven_name=identity.name,
        vtn_url=url or identity.url,
        cert=str(identity.cert),
        key=str(identity.key),
        ca_file=str(identity.ca),
        show_fingerprint=False,
        allow_jitter=False,
        **{"disable_signature": True, **settings},
    )
