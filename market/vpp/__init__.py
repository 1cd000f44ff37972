"""The virtual power plant: coalitions of generators, storage and flexible demand."""
