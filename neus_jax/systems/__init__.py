"""What is simulated: model potentials and molecules."""
