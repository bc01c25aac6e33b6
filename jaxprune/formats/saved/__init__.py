"""The versioned formats of our own."""
