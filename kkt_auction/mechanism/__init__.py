"""A `Rule`, and plain functions of it: running, payments, tables and expectations."""
