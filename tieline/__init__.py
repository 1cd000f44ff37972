"""The head-end, its command line and its simulations."""
