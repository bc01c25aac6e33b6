"""What spares the engine its LPs when there are few states."""
