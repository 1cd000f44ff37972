"""What the VTN's operator is asked to do."""

from conformance.drivers import Action, Values
from conformance.openadr.producing import FEED, STARVE


def _enrol(v: Values) -> list[object]:
    options = [f"--set={key}={v[key]}" for key in ("jid", "signatures") if v[key]]
    return ["enroll", "ven", v["ven"], "--out", v["folder"], "--edition", v["profile"], *options]


ENROL = Action(
    "enrol-ven",
    "Enrol a {profile} VEN with the venID {ven} (signatures {signatures}; JID, if any: {jid}), "
    "and put its cert.pem, key.pem and ca.pem in the new folder {folder}.",
    _enrol,
)
ADMIT = Action(
    "admit-certificate",
    "Admit a VEN with the venID {ven} and the self-signed certificate in {cert}.",
    lambda v: ["enroll", "ven", v["ven"], "--cert", v["cert"]],
)
REMOVE = Action("remove-ven", "Remove the VEN {ven}.", lambda v: ["devices", "remove", v["ven"]])
PUBLISH = Action(
    "publish-events",
    "Create for {ven} the events in {file}, with their IDs: {summary}.",
    lambda v: ["openadr", "publish", v["file"], "--to", v["ven"]],
)
MODIFY = Action(
    "modify-event",
    "Change the event to match {file}, or skip if the VTN refuses: {summary}.",
    lambda v: ["openadr", "modify", v["file"]],
)
CANCEL = Action(
    "cancel-event", "Cancel the event {event}.", lambda v: ["openadr", "cancel", v["event"]]
)
REQUEST_REPORT = Action(
    "request-report",
    "Ask {ven} for its report {report}, every {seconds} seconds.",
    lambda v: ["openadr", "request-report", v["ven"], v["report"], "--every", f"{v['seconds']}s"],
)
CANCEL_REPORT = Action(
    "cancel-report",
    "Cancel the report request {request} to {ven}.",
    lambda v: ["openadr", "cancel-report", v["ven"], v["request"]],
)
REREGISTER = Action(
    "request-reregistration",
    "Ask {ven} to register again.",
    lambda v: ["openadr", "reregister", v["ven"]],
)
CANCEL_REGISTRATION = Action(
    "cancel-registration",
    "Cancel the registration of {ven}.",
    lambda v: ["openadr", "cancel-registration", v["ven"]],
)

ACTIONS = (
    *(ENROL, ADMIT, REMOVE, PUBLISH, MODIFY, CANCEL),
    *(REQUEST_REPORT, CANCEL_REPORT, STARVE, FEED, REREGISTER, CANCEL_REGISTRATION),
)
