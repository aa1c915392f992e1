"""Models: their language, their files and their evaluation under NumPy or JAX.

May import only the shared modules at the top of the package.
"""

from .files import load_model
from .model import Model, require_model
from .priors import Prior

__all__ = ["Model", "Prior", "load_model", "require_model"]
