"""The released import path of the fog node's network model."""
