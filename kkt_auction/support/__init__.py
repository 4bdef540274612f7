"""What every folder uses: errors, arrays, limits, chunks of work, numba, and rendering."""
