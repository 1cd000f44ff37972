"""What runs at a site or a feeder: the gateway, the fog node and the home agent."""
