"""What the search maximises: a discounted reward, that of a horizon, or a total. Each proves its own bounds."""
