"""SBML, translated to the ordinary tables of a model, so that a saved result needs no SBML file.

May import what `model` may.
"""

from ...errors import ModelError

try:
    import libsbml  # noqa: F401
except ImportError:
    raise ModelError(
        "Reading SBML needs python-libsbml, the `sbml` extra. Install it with: pip install python-libsbml"
    ) from None

from .tables import import_sbml

__all__ = ["import_sbml"]
