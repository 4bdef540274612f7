"""Expected revenue and welfare: by streaming, by order statistics, or by sampling."""
