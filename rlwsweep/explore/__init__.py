"""The explorer and reports."""
