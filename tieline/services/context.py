"""All that the API and the console may use of a head-end."""

from dataclasses import dataclass, field

from gridcore.core import Core
from gridcore.http import Listener
from ieee2030_5.server import Sep2Operator
from openadr.vtn import VtnOperator
from tieline.agents.fog.link import UpstreamLink
from tieline.config import Config
from tieline.services.alarms import Alarms
from tieline.services.commissioning.service import Commissionings
from tieline.services.compliance import Compliance
from tieline.services.defaults import DefaultsService
from tieline.services.demand_response import DemandResponse
from tieline.services.envelopes import Envelopes
from tieline.services.grid_settings import GridSettingsService
from tieline.services.ledger import Ledger
from tieline.services.market_inputs import MarketInputs
from tieline.services.meters import Meters
from tieline.services.monitor import Monitor
from tieline.services.operator import Operator
from tieline.storage.folder import DataFolder


@dataclass(kw_only=True)
class Services:
    config: Config
    folder: DataFolder
    core: Core
    operator: Operator
    sep2: Sep2Operator
    openadr: VtnOperator
    envelopes: Envelopes
    meters: Meters
    demand_response: DemandResponse
    ledger: Ledger
    market_inputs: MarketInputs
    grid_settings: GridSettingsService
    alarms: Alarms
    defaults: DefaultsService
    commissionings: Commissionings
    compliance: Compliance
    monitor: Monitor
    link: UpstreamLink | None

    # What a head-end has only while it serves.
    listeners: dict[str, Listener] = field(default_factory=dict)
    console_url: str = ""
    ready: bool = False
