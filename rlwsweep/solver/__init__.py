"""The equation, its discretisation and the time steppers. Knows arrays and nothing else."""
