"""What the operator of a server under test may be asked to do."""

from conformance.drivers import Action

PUBLISH = Action(
    "publish",
    "Publish the resources in these files for {to}, each under the one before it: {files}",
    lambda v: ["sep2", "publish", *v["files"], "--to", v["to"]],
)
PUBLISH_FILE = Action(
    "publish-file",
    "Publish for {to} the File in {file}, with {content} as what is downloaded.",
    lambda v: ["sep2", "publish", v["file"], "--content", v["content"], "--to", v["to"]],
)
ADD = Action(
    "add",
    "Add the resources in these files to the program or account with mRID {program}: {files}",
    lambda v: ["sep2", "publish", *v["files"], "--under", v["program"]],
)
CANCEL = Action(
    "cancel", "Cancel the event with mRID {mrid}.", lambda v: ["programs", "cancel", v["mrid"]]
)
REMOVE = Action(
    "remove",
    "Remove what has these mRIDs or paths: {targets}",
    lambda v: ["programs", "remove", *v["targets"]],
)
ADMIT_AGGREGATOR = Action(
    "admit-aggregator",
    "Admit an aggregator {name}, and put its cert.pem, key.pem and ca.pem in {folder}.",
    lambda v: ["enroll", "aggregator", v["name"], "--out", v["folder"]],
)
ADMIT_CERTIFICATE = Action(
    "admit-certificate",
    "Register a device {name} with the LFDI {lfdi}.",
    lambda v: ["enroll", "device", v["name"], "--lfdi", v["lfdi"]],
)
ADD_DEVICE = Action(
    "add-device",
    "Register a device {name} with the LFDI {lfdi} for the aggregator {aggregator}, "
    "in the groups {groups}.",
    lambda v: [
        *("enroll", "device", v["name"], "--lfdi", v["lfdi"], "--aggregator", v["aggregator"]),
        *(f"--group={group}" for group in v["groups"]),
    ],
)
ADD_GROUP = Action(
    "add-group",
    "Make a group {group}, unless it exists.",
    lambda v: ["groups", "add", v["group"], "--primacy=128"],  # with which it may exist
)
REMOVE_GROUPS = Action(
    "remove-groups",
    "Remove these groups, which are empty: {groups}",
    lambda v: ["groups", "remove", *v["groups"]],
)
MOVE_DEVICE = Action(
    "move-device",
    "Move the device {name} out of its groups and into {group}.",
    lambda v: ["groups", "move", v["name"], "--to", v["group"]],
)
REMOVE_DEVICE = Action(
    "remove-device", "Remove the client {name}.", lambda v: ["devices", "remove", v["name"]]
)
TRUST_ROOT = Action(
    "trust-root",
    "Trust clients under the root certificate in {file}.",
    lambda v: ["certs", "trust", v["file"]],
)
DISTRUST_ROOT = Action(
    "distrust-root",
    "Stop trusting the root certificate in {file}.",
    lambda v: ["certs", "trust", "--remove", v["file"]],
)
REGRANT = Action(
    "regrant",
    "Grant {name} {watts} W for its flow request with mRID {request}; for 0, refuse it.",
)
RESTART = Action("restart", "Restart the server.")

ACTIONS = tuple(value for value in list(vars().values()) if isinstance(value, Action))
