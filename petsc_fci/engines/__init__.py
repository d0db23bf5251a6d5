"""Each recurrence on each storage format."""
