"""The HTTP listener that both protocols share: who is calling, and within what limits."""

from gridcore.http.body import BodyError, read_body
from gridcore.http.forwarded import ProxySettings
from gridcore.http.listener import Application, Listener, Site
from gridcore.http.plain import Answer, PlainRequest, Request
