"""Write docs/reference.md from the signatures and docstrings of `paroed.__all__`.

Run `python docs/make_reference.py` after changing either. Signatures are taken from the source
text, so that they show type aliases by name and do not depend on the versions of libraries.
"""

import ast
import dataclasses
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import paroed

PAGE = Path(__file__).with_name("reference.md")

WIDTH = 96
"""A signature with more characters than this gets a line for each parameter."""

INTRODUCTION = """\
# Reference

Look up the arguments, shapes and units of anything that `paroed` exports. [Python](python.md) has
worked examples. `python docs/make_reference.py` writes this page from the docstrings."""

_SECTION = re.compile(r"(Args|Attributes|Raises|Returns|Yields):")
_ENTRY = re.compile(r" {4}(\*{0,2}\w+(?:, \w+)*): (.*)")


@cache
def module_tree(name: str) -> ast.Module:
    """Return the syntax tree of an imported module."""
    return ast.parse(inspect.getsource(sys.modules[name]))


def definition(value: Any) -> Any:
    """Return the syntax tree of a class or a function at the top level of its module."""
    body = module_tree(value.__module__).body
    return [node for node in body if getattr(node, "name", None) == value.__name__][-1]


def own_classes(cls: type) -> list[type]:
    """List a class and those of its bases that belong to the package, the nearest first."""
    return [base for base in cls.__mro__ if base.__module__.startswith("paroed")]


def annotation_text(node: ast.expr) -> str:
    """Return an annotation as source text, without the quotes of a forward reference."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value
    return ast.unparse(node)


def parameter_text(name: str, annotation: ast.expr | None, default: str | None) -> str:
    """Return one parameter as it stands in a signature."""
    text = name if annotation is None else f"{name}: {annotation_text(annotation)}"
    return text if default is None else f"{text} = {default}"


def default_text(value: object) -> str:
    """Return a default value, or "..." for an object whose `repr` might hold an address."""
    if isinstance(value, tuple) and all(isinstance(item, str | int | float) for item in value):
        return repr(value)
    return repr(value) if isinstance(value, str | int | float | None) else "..."


def function_parameters(node: ast.FunctionDef) -> list[str]:
    """List the parameters of a function, without `self` or `cls`."""
    args = node.args
    positional = [*args.posonlyargs, *args.args]
    defaults = [None] * (len(positional) - len(args.defaults)) + args.defaults

    def text(arg: ast.arg, default: ast.expr | None = None, stars: str = "") -> str:
        return parameter_text(stars + arg.arg, arg.annotation, default and ast.unparse(default))

    found = list(map(text, positional, defaults))
    if args.posonlyargs:
        found.insert(len(args.posonlyargs), "/")
    if args.vararg:
        found.append(text(args.vararg, stars="*"))
    elif args.kwonlyargs:
        found.append("*")
    found += map(text, args.kwonlyargs, args.kw_defaults)
    if args.kwarg:
        found.append(text(args.kwarg, stars="**"))
    return [one for one in found if one not in ("self", "cls")]


def field_parameters(cls: type) -> list[str]:
    """List the parameters of the constructor that `dataclass` generates."""
    annotations = {
        node.target.id: node.annotation
        for base in reversed(own_classes(cls))
        for node in definition(base).body
        if isinstance(node, ast.AnnAssign)
    }
    found: list[str] = []
    for name, parameter in inspect.signature(cls).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in found:
            found.append("*")
        default = None if parameter.default is parameter.empty else default_text(parameter.default)
        if not name.startswith("_"):
            found.append(parameter_text(name, annotations[name], default))
    return found


def constructor_parameters(cls: type) -> list[str] | None:
    """List the parameters of a class's constructor. None if the package does not define one."""
    for base in own_classes(cls):
        for node in definition(base).body:
            if isinstance(node, ast.FunctionDef) and node.name == "__init__":
                return function_parameters(node)
        if dataclasses.is_dataclass(base):
            return field_parameters(base)
    return None


def code_block(text: str) -> str:
    """Return a block of text that the manual's tests do not run."""
    return f"```text\n{text}\n```"


def signature(name: str, parameters: list[str], returns: ast.expr | None = None) -> str:
    """Return a signature as a block, on one line if it fits."""
    end = ")" if returns is None else f") -> {annotation_text(returns)}"
    line = f"{name}({', '.join(parameters)}{end}"
    if len(line) > WIDTH:
        line = "\n".join([f"{name}(", *(f"    {one}," for one in parameters), end])
    return code_block(line)


def markdown(docstring: str | None) -> str:
    """Convert a docstring. Sections such as "Args:" become lists, and indented text a block."""
    paragraphs = []
    for paragraph in inspect.cleandoc(docstring or "").split("\n\n"):
        title, *lines = paragraph.split("\n")
        if _SECTION.fullmatch(title):
            items = [
                f"- `{entry[1]}`: {entry[2]}"
                if (entry := _ENTRY.match(line))
                else f"  {line.strip()}"
                for line in lines
            ]
            paragraph = "\n".join([title, "", *items])
        elif title.startswith("    "):
            paragraph = code_block(textwrap.dedent(paragraph))
        paragraphs.append(paragraph.replace("](", "]\\("))  # A formula must not become a link.
    return "\n\n".join(paragraphs)


def documented_classes(cls: type) -> list[type]:
    """List a class and its bases, up to the first base that has its own entry on the page."""
    found = [cls]
    for base in own_classes(cls)[1:]:
        if getattr(paroed, base.__name__, None) is base:
            break
        found.append(base)
    return found


def members(cls: type) -> Iterator[str]:
    """Yield the public properties and methods, except overrides of an exported base's."""
    classes = documented_classes(cls)
    seen = {name for base in own_classes(cls)[len(classes) :] for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        seen.update(field.name for field in dataclasses.fields(cls))
    for base in classes:
        for node in definition(base).body:
            if not isinstance(node, ast.FunctionDef) or node.name in seen or node.name[0] == "_":
                continue
            seen.add(node.name)
            name = f"{cls.__name__}.{node.name}"
            if isinstance(vars(base)[node.name], property | cached_property):
                yield code_block(parameter_text(name, node.returns, None))
            else:
                yield signature(name, function_parameters(node), node.returns)
            yield markdown(ast.get_docstring(node))


def entry(name: str) -> Iterator[str]:
    """Yield the paragraphs on one exported name."""
    value = getattr(paroed, name)
    yield f"### {name}"
    if not inspect.isclass(value):
        node = definition(value)
        yield signature(name, function_parameters(node), node.returns)
        yield markdown(value.__doc__)
        return
    if (parameters := constructor_parameters(value)) is not None:
        yield signature(name, parameters)
    yield markdown(value.__doc__)
    classes = documented_classes(value)
    for base in classes[1:]:  # A base that is not exported may describe the attributes.
        _, title, attributes = inspect.cleandoc(base.__doc__ or "").partition("Attributes:")
        if title:
            yield markdown(f"\n{title}{attributes}")
    for base in own_classes(value)[len(classes) :][:1]:
        yield f"It is a subclass of [`{base.__name__}`](#{base.__name__.lower()})."
    yield from members(value)


def type_aliases(signatures: str) -> Iterator[str]:
    """Yield the paragraphs on each type alias that `signatures` use, directly or through others."""
    aliases: dict[str, tuple[str, str]] = {}
    for path in sorted(Path(paroed.__file__).parent.rglob("*.py")):
        if "TypeAlias" not in (source := path.read_text(encoding="utf-8")):
            continue
        body = ast.parse(source).body
        for node, after in zip(body, [*body[1:], None], strict=True):
            if isinstance(node, ast.AnnAssign) and ast.unparse(node.annotation) == "TypeAlias":
                docstring = after.value.value if isinstance(after, ast.Expr) else ""
                aliases[node.target.id] = annotation_text(node.value), docstring
    used: set[str] = set()
    while new := (aliases.keys() & re.findall(r"\w+", signatures)) - used:
        used |= new
        signatures = " ".join(aliases[name][0] for name in new)
    for name in sorted(used):
        meaning, docstring = aliases[name]
        yield code_block(f"{name} = {meaning}")
        yield markdown(docstring)


def reference() -> str:
    """Return the text of the page."""
    names = sorted(paroed.__all__)
    classes = [name for name in names if inspect.isclass(getattr(paroed, name))]
    groups = {"Functions": [name for name in names if name not in classes], "Classes": classes}
    paragraphs = [INTRODUCTION]
    for title, group in groups.items():
        links = ", ".join(f"[`{name}`](#{name.lower()})" for name in group)
        paragraphs += [f"## {title}", textwrap.fill(links, WIDTH)]
        paragraphs += [paragraph for name in group for paragraph in entry(name)]
    signatures = " ".join(one for one in paragraphs if one.startswith("```"))
    paragraphs += ["## Type aliases", *type_aliases(signatures)]
    return "\n\n".join(filter(None, paragraphs)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
