"""The manual's Python reference, from the docstrings."""

import inspect
import re

import shapecomplex as sc
from shapecomplex.plugins.registry import analyses, loaded, table_methods

HEAD = """# Python reference

This page is made from the docstrings, which `help(sc.fit_atlas)` shows too. For a tour, see
[Python](python.md). In the examples, `study` has hippocampi of two groups, `result` is its atlas
and `small` an atlas of landmarks. `lines`, `circuits` and `tensors` suit the other methods.
`healthy` is an atlas of `controls`, and `norms` are theirs."""
KINDS = [m.settings for m in table_methods()] + [k for a in analyses().values() for k in a.settings]
MEANINGS = {kind.meaning(name) for kind in KINDS for name in kind.descriptions()}


def in_line(text):
    return " ".join(text.replace("``", "`").replace("<", "&lt;").split())


def call(name, function):
    parameters = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.name not in ("self", "unknown")
    ]
    return f"`{name}{inspect.Signature(parameters)}`"


def entries(text):
    """The head and the indented description of each."""
    return [(h, in_line(d)) for h, d in re.findall(r"^(\S.*)\n?((?: +.*\n?)*)", text, re.M)]


def parameters(text):
    rows, settings = ["| parameter | meaning |", "|---|---|"], []
    for head, meaning in entries(text):
        name, _, kind = head.partition(" : ")
        if meaning in MEANINGS:
            settings.append(f"`{name}`")
        else:
            rows.append(f"| `{name}` | {f'*{kind}.* ' * bool(kind)}{meaning}".rstrip() + " |")
    if settings:
        rows.append(f"| {', '.join(settings)} | See [settings](settings.md). |")
    return "\n".join(rows)


def described(thing):
    summary, *rest = re.split(r"^(\w+)\n-+\n", inspect.getdoc(thing), flags=re.M)
    yield summary.strip().replace("``", "`")
    for title, text in zip(rest[::2], rest[1::2], strict=True):
        if title == "Parameters":
            yield parameters(text)
        elif title == "Returns":
            ((kind, meaning),) = entries(text)
            yield f"Returns `{kind}`. {meaning}".strip()
        else:
            yield f"```pycon\n{text.strip()}\n```"


def members(kind, names):
    rows = []
    for name in names:
        member = inspect.getattr_static(kind, name)
        if text := inspect.getdoc(member):
            title = call(name, member) if inspect.isfunction(member) else f"`{name}`"
            rows.append(f"| {title} | {in_line(text)} |")
    return ["\n".join(["| member | meaning |", "|---|---|", *rows])] if rows else []


def attributes():
    """Of the methods, under a line that says who has them."""
    by_owners = {}
    for name in dict.fromkeys(n for method in table_methods() for n in method.attributes):
        owners = [method for method in table_methods() if name in method.attributes]
        title = ", ".join(f"`fit_{method.name}`" for method in owners)
        by_owners.setdefault(title, (loaded(owners[0].model), []))[1].append(name)
    for title, (kind, names) in by_owners.items():
        yield from [f"From {title}:", *members(kind, names)]


def page():
    parts = [HEAD]
    for name in sorted(set(sc.__all__) - {"__version__"}, key=str.swapcase):
        thing = getattr(sc, name)
        parts += [f"## {name}", *[call(name, thing)] * (thing is not sc.Result), *described(thing)]
        if inspect.isclass(thing):
            code = (n for n, v in vars(thing).items() if callable(v) or isinstance(v, property))
            parts += members(thing, [n for n in code if not n.startswith("_")])
        if thing is sc.Result:
            parts += attributes()
    return "\n\n".join(parts) + "\n"
