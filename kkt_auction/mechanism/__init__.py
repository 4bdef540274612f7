"""The allocation rule of the optimal auction, and its payments, prices, tables and expectations."""
