"""What every protocol needs: XML binding, TLS, identity, store, bus, clock and fleet."""
