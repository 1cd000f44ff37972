"""The home's side of transactive demand response."""

from tieline.agents.home_agent.agent import HomeAgent
from tieline.agents.home_agent.appliances import Appliance, Deferrable, Thermal
