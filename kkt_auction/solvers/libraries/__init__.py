"""Thin wrappers of HiGHS and Clarabel. Nothing that they return has been checked."""
