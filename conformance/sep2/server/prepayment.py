"""A prepaid account, as credit comes and goes."""

from decimal import Decimal

from conformance.cases import case
from conformance.sep2 import content
from conformance.sep2.documents import Node, new_mrid
from conformance.sep2.server.context import STEERED, Server

_LOCAL = 2
_OK, _LOW, _EXHAUSTED, _NEGATIVE = range(4)


def _cents(balance: Node) -> Decimal:
    value, multiplier = (balance.number(f"availableCredit.{n}") for n in ("value", "multiplier"))
    return Decimal(value or 0).scaleb((multiplier or 0) + 2)


async def _credit(t: Server, account: Node, cents: int, after: int = 0) -> None:
    """Post it or, as a server need not take that from a device, have the operator add it."""
    mrid = new_mrid()
    amount, due = content.money(cents), t.time() + after
    credit = {"mRID": mrid, "creditAmount": amount, "effectiveTime": due, "token": mrid}
    href = t.me.follow(account, "CreditRegisterList")
    got = await t.me.send("POST", href, "CreditRegister", credit)
    if got.status in (400, 403, 405, 501):  # 400: it checks tokens, and ours is made up
        await t.add(account, ("CreditRegister", credit))
    else:
        t.me.answers(got, 200, 201, rule="PPY-2")


@case("prepayment-credit", "PPY-2", "PPY-3", area="prepayment", **STEERED)
async def credit(t: Server) -> None:
    """Credits move the balance once they are effective, and creditStatus follows it."""
    await t.advertised("Prepayment")
    fields = content.prepayment(_LOCAL, warn_at=300)
    opening = {"availableCredit": content.money(200)}
    await t.publish(("Prepayment", fields), ("AccountBalance", opening))
    account = await t.appears(lambda: t.me.assigned("Prepayment"), fields)
    href, total = t.me.follow(account, "AccountBalance"), 200
    await _credit(t, account, 7000, after=86_400)
    for cents, status in ((800, _OK), (-750, _LOW), (-250, _EXHAUSTED), (-100, _NEGATIVE)):
        await _credit(t, account, cents)
        total += cents

        async def moved(wanted: int = total) -> bool:
            return _cents(await t.me.get(href)) == wanted

        await t.eventually(moved, 30, every=0.5)
        balance = await t.me.get(href, "AccountBalance")
        text = f"expected a balance of {total} cents, got {_cents(balance):f}"
        t.expect(_cents(balance) == total, text, balance.exchange, "availableCredit", rule="PPY-2")
        if balance["creditStatus"] is not None:
            t.field_is(balance, "creditStatus", status, rule="PPY-3")
