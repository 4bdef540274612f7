"""Recognise structure in the compiled constraints, however they were written, and solve by it."""
