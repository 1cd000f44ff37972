"""The community auction: forecasts, sealed bids, VCG payments with rebates, and bills."""
