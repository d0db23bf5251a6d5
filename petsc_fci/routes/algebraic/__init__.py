"""What takes any matrix."""
