"""`python -m pmjp_jax` is the `pmjp` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
