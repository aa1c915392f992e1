"""Random small problems against brute-force quadrature. The truth shares no code with the package."""
