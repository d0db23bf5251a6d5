"""The ways to approximate an inverse."""
