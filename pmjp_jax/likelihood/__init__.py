"""The likelihood: exact on the host, as a pure JAX filter on fixed sets, and as an unbiased roulette estimate."""
