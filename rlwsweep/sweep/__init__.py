"""What a sweep is: its file, its runs and the batches they are computed in."""
