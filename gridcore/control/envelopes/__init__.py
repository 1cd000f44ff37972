"""Dynamic operating envelopes: each site's own limits, interval by interval.

A run is staged as one layer for each site, and activated in one write. Readers lay the active
layers over the site's plan. Later the layers are folded into the plan, and its past into history.
"""

from gridcore.control.envelopes.packing import MODES, RECORD_FIELDS
from gridcore.control.envelopes.queries import Row, change_keys, packed_rows_of, rows_of
from gridcore.control.envelopes.settings import EnvelopeSettings
