"""The home's side of transactive demand response."""

from tieline.home_agent.agent import HomeAgent
from tieline.home_agent.appliances import Appliance, Deferrable, Thermal
