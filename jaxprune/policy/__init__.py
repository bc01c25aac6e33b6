"""What a solve returns and how it is run: vectors, controllers, the agent and simulation."""
