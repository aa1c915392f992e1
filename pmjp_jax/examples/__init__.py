"""The examples of `pmjp demo`. Each is a model file and a table in this folder.

Imports nothing of the package.
"""

from pathlib import Path

EXAMPLES = {
    "eyam": "The plague in Eyam, 1666 (counts from Raggett, 1982)",
    "outbreak": "An outbreak seen only through some of its new cases (simulated)",
    "census": "A colony counted imperfectly, with missed years (simulated)",
    "town": "An epidemic in a town of 80,000, seen through weekly reports (simulated)",
}


def example_files(name: str) -> tuple[Path, Path]:
    """The model file and the table."""
    stem = Path(__file__).with_name(name)
    return stem.with_suffix(".toml"), stem.with_suffix(".csv")
