"""docs/warnings.md has every warning that the source can give, and no other.

A warning is a sentence in the source that is not raised, and stands in a function or a statement
that is named for warnings. A row of the page quotes it in bold, with … for what varies.
"""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
NAMED = re.compile("warn|doubts|refusals|approximate")


def text_of(node):
    if isinstance(node, ast.JoinedStr):
        return "".join(text_of(part) or "…" for part in node.values)
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""


def names_in(node):
    fields = "id", "arg", "attr"
    return " ".join(getattr(each, field, "") or "" for each in ast.walk(node) for field in fields)


def sentences(node, within=False):
    match node:
        case ast.Raise() | ast.Expr(ast.Constant()):
            return
        case ast.FunctionDef(name):
            within = within or bool(NAMED.search(name))
        case ast.Assign() | ast.AugAssign() | ast.Expr():
            within = within or bool(NAMED.search(names_in(node)))
    if text := text_of(node):
        if within and re.search(r".; \w|, so |^(uqlab: |[A-Z…]).* \w+ .*\.( …)?$", text):
            yield text
        return
    for child in ast.iter_child_nodes(node):
        yield from sentences(child, within)


def test_every_warning_is_explained_and_every_row_is_a_warning():
    trees = (ast.parse(path.read_bytes()) for path in (ROOT / "uqlab").rglob("*.py"))
    given = {text for tree in trees for text in sentences(tree)}
    quoted = re.findall(r"\*\*(.*?)\*\*", (ROOT / "docs" / "warnings.md").read_text("utf-8"))
    pairs = [(words, text) for words in quoted for text in given if words in text]
    assert sorted(given - {text for _, text in pairs}) == []
    assert sorted({*quoted} - {words for words, _ in pairs}) == []
