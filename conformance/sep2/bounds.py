"""The bounds on values that the schema describes in words, and so cannot enforce."""

from conformance.case_context import CaseContext
from conformance.sep2.documents import Node

_BOUNDS = {
    "multiplier": (-9, 9, "TYPE-5"),
    "powerOfTenMultiplier": (-9, 9, "TYPE-5"),
    "opModMaxLimW": (0, 10000, "TYPE-6"),
    "opModFixedW": (-10000, 10000, "TYPE-6"),
    "randomizeStart": (-3600, 3600, "EVT-18"),
    "randomizeDuration": (-3600, 3600, "EVT-18"),
}


def check_bounds(t: CaseContext, root: Node) -> None:
    got = root.exchange
    for name, (least, most, rule) in _BOUNDS.items():
        for node in root.below(name):
            try:
                value = int(node.element.text or "")
            except ValueError:
                continue  # the schema's case reports it
            text = f"{got}: expected {name} from {least} to {most}, got {value}"
            t.check(least <= value <= most, text, got, node.mark(), rule=rule)
    most = 192 if root.name.startswith("Billing") else 32  # a Charge's may be longer
    for node in root.below("description"):
        fits = len((node.element.text or "").encode()) <= most
        t.check(
            fits, f"{got}: a description is over {most} octets", got, node.mark(), rule="TYPE-7"
        )
