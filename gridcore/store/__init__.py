"""The head-end's database: group-committed writes, snapshot reads and a change log."""

from gridcore.store.engine import Store
from gridcore.store.errors import StoreUnavailableError
from gridcore.store.tables import EVERYTHING, Id, metadata
from gridcore.store.transaction import Snapshot, Transaction, batches
