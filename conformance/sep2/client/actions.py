"""What the operator of a client under test may be asked to do."""

from conformance.drivers import Action, Values


def _run(v: Values) -> list[object]:
    line = ["sep2", "run", v["url"], "--identity", v["identity"], "--json"]
    line += ["--aggregator"] if v["role"] == "aggregator" else []
    line += ["--listen", f"{v['host']}:0"] if v["subscribe"] == "yes" else []
    line += ["--exi"] if v["encoding"] == "exi" else []
    line += ["--category", v["category"]] if v["category"] != "any" else []
    line += ["--exercise", v["feature"]] if v["feature"] != "none" else []
    return line + (["--simulate"] if v["report"] == "yes" else [])


START = Action(
    "start",
    "Start the client afresh as a {role}, against {url} with the identity in {identity}. "
    "Edition: {edition}. Profile: {profile}. Encoding: {encoding}. Device category: {category}. "
    "Subscriptions: {subscribe}. Reports of its DER: {report}. Feature to use: {feature}.",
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
    lambda v: ["sep2", "run", "--identity", v["identity"], "--discover", v["host"]],
    lasting=True,
)
DELETE_DEVICE = Action("delete-device", "Have the aggregator delete the device {lfdi}.")
READ_PRICES = Action(
    "read-prices",
    "Type the prices that the device {lfdi} has in force, for each block the kWh from which it "
    "holds and the price of a kWh, as in 0=0.21 300=0.28.",
)
DISABLE_LIMIT = Action("disable-limit", "Disable opModMaxLimW in the DER, until its next start.")
OPT_OUT = Action(
    "opt-out", "As the device's user, opt out of the running event {event}, within {seconds} s."
)
CONFIRM = Action("confirm-message", "As the device's user, confirm the message {event}.")
CHANGE_LOAD = Action("change-load", "Change the load that the device can shed by over {watts} W.")
REQUEST_FLOW = Action("request-flow", "Have the device request a flow reservation, to charge.")
CANCEL_FLOW = Action("cancel-flow", "Have the device cancel its flow reservation.")

ACTIONS = (
    *(START, DISCOVER, READ_LIMIT, READ_PRICES, RAISE_ALARM, DELETE_DEVICE),
    *(DISABLE_LIMIT, OPT_OUT, CONFIRM, CHANGE_LOAD, REQUEST_FLOW, CANCEL_FLOW),
)
