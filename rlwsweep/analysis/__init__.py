"""What a solution says: errors, resolution and solitons. Knows arrays and nothing else."""
