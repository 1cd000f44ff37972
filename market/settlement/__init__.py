"""The one path from meters to the ledger.

A mechanism says what a run comes to on the readings so far, as an `Assessment`. `Settler` enters
it, asks again when readings come late or are corrected, and enters the difference, until the run
is final.
"""
