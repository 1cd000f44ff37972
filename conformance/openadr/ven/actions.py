"""What the VEN's operator is asked to do."""

from conformance.drivers import Action, Values
from conformance.openadr.producing import FEED, STARVE


def _start(v: Values) -> list[object]:
    ways = {"pull": [], "push": ["--listen", "0"], "xmpp": ["--jid", v["jid"]]}
    line = ["ven", "run", v["url"], "--identity", v["identity"], "--state", v["state"]]
    sample = ["--power", "1500W", "--every", f"{v['sampling']}s", "--market-context", v["context"]]
    return [*line, *sample, *ways[v["transport"]], *["--sign"] * (v["signatures"] == "on")]


def _opt(v: Values, *more: object) -> list[object]:
    return ["ven", "opt", v["url"], "--identity", v["identity"], *more]


START = Action(
    "start-ven",
    "Start the VEN, unregistered, against {url} by {transport}, with the identity in {identity}, "
    "the market context {context} and signatures {signatures}. Over XMPP its JID is {jid}.",
    _start,
    lasting=True,
)
START_A = Action(
    "start-ven-2.0a",
    "Start the VEN in 2.0a, pulling from {url}/EiEvent, with the identity in {identity}, the "
    "venID {ven}, the vtnID {vtn} and the market context {context}.",
    lasting=True,
)
REQUEST_REPORT = Action(
    "request-report", "Have the VEN ask for the report {report}, every {seconds} seconds."
)
CANCEL_REPORT = Action("cancel-report", "Have the VEN cancel its report request {request}.")
OPT_OUT = Action(
    "opt-out",
    "Have the VEN opt out of the event {event} through EiOpt.",
    lambda v: _opt(v, "--event", v["event"]),
)
SCHEDULE = Action(
    "opt-schedule",
    "Have the VEN say that it is unavailable for the next hour.",
    lambda v: _opt(v, "--for", "1h"),
)
CANCEL_SCHEDULE = Action(
    "cancel-schedule",
    "Have the VEN cancel the schedule {opt}.",
    lambda v: _opt(v, "--cancel", v["opt"]),
)

ACTIONS = (
    START,
    START_A,
    OPT_OUT,
    SCHEDULE,
    CANCEL_SCHEDULE,
    REQUEST_REPORT,
    CANCEL_REPORT,
    STARVE,
    FEED,
)
