"""The flexibility market: facilities on a radial feeder, cleared by ADMM at nodal prices."""
