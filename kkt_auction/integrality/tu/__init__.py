"""Total unimodularity: is every square submatrix's determinant 0 or ±1?"""
