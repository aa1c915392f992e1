"""Mending what the standard forbids but other tools read, where the meaning is in no doubt. Line numbers stay."""

import re

from ...errors import ModelError

# The defaults of Level 2, which Level 3 wants spelled out.
_FLAGS = {
    "compartment": {"constant": "true"},
    "parameter": {"constant": "true"},
    "species": {"boundaryCondition": "false", "constant": "false"},
    "reaction": {"reversible": "true", "fast": "false"},
    "speciesReference": {"constant": "true"},
}
_TAG = re.compile(r"""<((?:[\w.-]+:)?)(\w+)((?:\s+[\w:.-]+\s*=\s*(?:"[^"]*"|'[^']*'))*)""")
_ATTRIBUTE = re.compile(r"""([\w:.-]+)\s*=\s*(?:"([^"]*)"|'([^']*)')""")
_PORTS = {"listOfPorts", "port"}  # they only offer names to other models


def mended(content: str) -> tuple[str, set[str]]:
    """The document, and the reactions that it marks as reversible in so many words."""
    tags = [(tag[1], tag[2], _attributes(tag)) for tag in _TAG.finditer(content)]
    root = next((attributes for _, name, attributes in tags if name == "sbml"), {})
    marked = {
        x.get("id", x.get("name", "")) for _, name, x in tags if name == "reaction" and _is_true(x.get("reversible"))
    }
    for package in (key.partition(":")[0] for key in root if key.endswith(":required") and _is_true(root[key])):
        if _is_used(package, root, tags):
            raise ModelError(
                f"The model needs the SBML package '{package}', which is not supported. Export it as flat, core SBML."
            )
    if root.get("level") != "3":
        return content, marked
    sizes = {x.get("id"): x.get("size", "1") for _, name, x in tags if name == "compartment"}
    assigned = {x.get(key) for _, _, x in tags for key in ("variable", "symbol")}

    def completed(tag: re.Match[str]) -> str:
        attributes, flags = _attributes(tag), dict(_FLAGS.get(tag[2], {}))
        if root.get("version") != "1":
            flags.pop("fast", None)
        home = attributes.get("compartment")
        if tag[2] == "species" and re.fullmatch(r"1(\.0*)?", sizes.get(home, "")) and home not in assigned:
            flags["hasOnlySubstanceUnits"] = "true"  # amount and concentration are then the same
        return tag[0] + "".join(f' {name}="{value}"' for name, value in flags.items() if name not in attributes)

    return _TAG.sub(completed, content), marked


def _attributes(tag: re.Match[str]) -> dict[str, str]:
    return {name: double or single for name, double, single in _ATTRIBUTE.findall(tag[3])}


def _is_true(flag: str | None) -> bool:
    return flag in ("true", "1")


def _is_used(package: str, root: dict[str, str], tags: list[tuple[str, str, dict[str, str]]]) -> bool:
    address, prefix = root.get(f"xmlns:{package}"), f"{package}:"
    return any(
        own == prefix or address in attributes.values() or any(key.startswith(prefix) for key in attributes)
        for own, name, attributes in tags
        if name != "sbml" and name not in _PORTS
    )
