"""What users hold. Each class checks its arguments, calls down, caches and prints."""
