"""Rewrite what follows from the catalogue: generated/, examples/heston_nv.py and docs/models.md.

Run it with `make generated`.
"""

import math
import re
from pathlib import Path

import nvsde
from nvsde.compiler.driver import module_source
from nvsde.emit.files import read_generated, write_atomically, write_generated

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "models.md"
STANDALONE = ROOT / "examples" / "heston_nv.py"
HEADER = "| model | noise commutes | strong order | weak order | drift flow | Brownian flows |"


def catalogue_source(name: str) -> str:
    return module_source(getattr(nvsde.models, name), "nv", "auto", stands_alone=False)


def table() -> str:
    lines = [HEADER, "|---" * 6 + "|"]
    for name in nvsde.models.__all__:
        sde = getattr(nvsde.models, name)
        analysis, module = nvsde.analyze(sde), nvsde.compile(sde)
        drift, *noise = (flow.method.replace("rk", "RK") for flow in analysis.flows)
        verdict = {True: "yes", False: "no", None: "undecided"}[analysis.commutativity.holds]
        strong = {0.5: "½", 1: "1", math.inf: "exact"}[module.STRONG_ORDER]
        weak = "exact" if strong == "exact" else f"{module.WEAK_ORDER:g}"
        cells = [
            f"`{name}`",
            verdict,
            strong,
            weak,
            drift,
            ", ".join(dict.fromkeys(noise)) or "none",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def refreshed_page() -> str:
    old = re.escape(HEADER) + r"\n(\|.*\n)*"
    page, found = re.subn(old, lambda _: table(), PAGE.read_text(encoding="utf-8"))
    if found != 1:
        raise ValueError(f"{PAGE} needs one table that starts with {HEADER}")
    return page


def main() -> None:
    folder, names = ROOT / "generated", nvsde.models.__all__
    for name in names:
        write_generated({folder / f"{name}.py": catalogue_source(name)})
    nvsde.generate(nvsde.models.heston, STANDALONE)
    for path in folder.glob("*.py"):
        if path.stem not in names and read_generated(path):
            path.unlink()
    write_atomically(PAGE, refreshed_page())
    print(f"generated/ ({len(names)} modules) and docs/models.md are up to date.")


if __name__ == "__main__":
    main()
