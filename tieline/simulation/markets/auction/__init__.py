"""An evening of auctions."""
