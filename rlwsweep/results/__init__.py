"""Reading, selecting and tabulating results, wherever they are kept."""
