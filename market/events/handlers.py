"""The handler of [market.events]."""

from market.program.handlers import EventPayer
from market.program.settings import PaymentSettings


def handler(settings: PaymentSettings) -> object:
    return EventPayer(settings)
