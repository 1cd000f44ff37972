"""What the operator of a client under test may be asked to do."""

from conformance.drivers import Action, Values


def _run(v: Values) -> list[object]:
    line = ["sep2", "run", v["url"], "--identity", v["identity"], "--json"]
    line += ["--aggregator"] if v["role"] == "aggregator" else []
    line += ["--listen", f"{v['host']}:0"] if v["subscribe"] == "yes" else []
    return line + (["--simulate"] if v["report"] == "yes" else [])


START = Action(
    "start",
    "Start the client afresh as a {role}, against {url} with the identity in {identity}. "
    "Subscriptions: {subscribe}. Reports of its DER: {report}.",
    _run,
    lasting=True,
)
READ_LIMIT = Action(
    "read-limit",
    "Type the opModMaxLimW that the device {lfdi} applies now, or none.",
)
RAISE_ALARM = Action("raise-alarm", "Make the DER raise an alarm, and then clear it.")
DISCOVER = Action(
    "discover",
    "Start the client afresh with the identity in {identity}, to find its server by DNS-SD.",
    lasting=True,
)
DELETE_DEVICE = Action("delete-device", "Have the aggregator delete the device {lfdi}.")

ACTIONS = (START, DELETE_DEVICE, DISCOVER, READ_LIMIT, RAISE_ALARM)
