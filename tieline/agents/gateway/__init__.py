"""The home's node: a client to the head-end above, and the controller of its CoAP appliances."""

from tieline.agents.gateway.gateway import Gateway
from tieline.agents.gateway.settings import GatewaySettings, load_gateway_settings
