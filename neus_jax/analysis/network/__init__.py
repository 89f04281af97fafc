"""The Markov model on the basins: states, the rates between them, and the routes from one to another."""
