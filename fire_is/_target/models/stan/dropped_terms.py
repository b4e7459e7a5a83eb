"""Rewriting a Stan program, so that it can leave some of its observations out.

Stan has no gradient of a generated quantity such as `log_lik`. So the statements that
compute it are repeated in the model block, and the terms to be dropped are subtracted
there. The text must be as stanc formats it: each statement starts a line, and every
loop or branch has braces.
"""

import re
from collections.abc import Collection, Mapping

# A larger sum of dropped terms leaves no digits for the rest, which is then undefined.
LARGEST_DROPPED = 1e11
_BLOCK_NAMES = (
    "functions",
    "data",
    "transformed data",
    "parameters",
    "transformed parameters",
    "model",
    "generated quantities",
)
_BLOCK = re.compile(r"^([a-z ]+) \{\n(.*?)^\}$", re.MULTILINE | re.DOTALL)
_BOUNDS = re.compile(r"\b(int|real|vector|row_vector|matrix)<[^>]*>")
_INNERMOST_BRACKETS = re.compile(r"[(\[{][^()\[\]{}]*[)\]}]")
_IDENTIFIER = re.compile(r"[A-Za-z]\w*")


def entries_for(name: str) -> tuple[str, str]:
    """Return the new data's names, for the count and the indices of dropped terms."""
    return f"fire_is_count_{name}", f"fire_is_dropped_{name}"


def with_dropped_terms(program: str, ranks: Mapping[str, int]) -> str:
    """Return the program, less the elements of some variables that its data list.

    `ranks` gives the number of indices of each of those variables. Other generated
    quantities are removed, since a random one may fail far from the posterior.
    """
    blocks = dict.fromkeys(_BLOCK_NAMES, "") | dict(_BLOCK.findall(program))
    generated = _BOUNDS.sub(r"\1", blocks["generated quantities"])
    needed = "\n".join(_lines_that_compute(ranks, generated))
    sums = ""
    for name, rank in ranks.items():
        count, dropped = entries_for(name)
        blocks["data"] += f"int {count}; array[{count}, {rank}] int {dropped};\n"
        index = ", ".join(f"fire_is_at[{axis + 1}]" for axis in range(rank))
        sums += f"for (fire_is_at in {dropped}) fire_is_sum += {name}[{index}];\n"
    blocks["model"] = f"""{{ {blocks["model"]} }}
        {needed}
        real fire_is_sum = 0;
        {sums}
        target += -fire_is_sum;
        if (abs(fire_is_sum) > {LARGEST_DROPPED:e}) target += not_a_number();
    """
    blocks["generated quantities"] = needed
    return "".join(f"{name} {{\n{body}\n}}\n" for name, body in blocks.items())


def _lines_that_compute(names: Collection[str], block: str) -> list[str]:
    """Return the lines of a block that these variables depend on."""
    text = "\n".join(filter(None, map(str.strip, block.splitlines())))
    lines = re.sub(r"(?<![;{}])\n", " ", text).splitlines()  # A statement is one line.
    # These are the first lines of the loops and branches that each line lies within.
    within, opened = [], []
    for at, line in enumerate(lines):
        if line.endswith("{") and not line.startswith("}"):
            opened.append(at)
        within.append(tuple(opened))
        if line == "}":
            opened.pop()
    written = list(map(_written_by, lines))
    needed = {*names, "break", "continue"}
    while True:
        statements = {at for at, own in enumerate(written) if own & needed}
        around = {first for at in statements for first in within[at]}
        kept = [
            line
            for at, line in enumerate(lines)
            if at in statements or (not line.endswith(";") and within[at][-1] in around)
        ]
        if needed >= (read := set().union(*map(_read_by, kept))):
            return kept
        needed |= read


def _read_by(line: str) -> set[str]:
    return set(_IDENTIFIER.findall(line)) - _written_by(line)


def _written_by(line: str) -> set[str]:
    """Return the names that a statement declares or assigns to."""
    if not line.endswith(";"):
        return set()
    while _INNERMOST_BRACKETS.search(line):
        line = _INNERMOST_BRACKETS.sub(" ", line)
    sides = (part.partition("=")[0] for part in line.split(","))
    return {name for side in sides for name in _IDENTIFIER.findall(side)[-1:]}
