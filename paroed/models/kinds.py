"""The registry of the kinds of model that a problem file can name.

A kind maps each argument of its class to a key. That one table drives validating a file, building
the model and saving it, so a kind that omits an argument is refused.
"""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from paroed.errors import InputError
from paroed.models.base import Model, ModelLike, NonlinearModel
from paroed.names import folded
from paroed.values import Key

Need = Literal["required", "optional"]

_RESERVED = ("model.kind", "model.unsaved")
_TABLES = ("model", "noise", "prior")
"""The tables in which a kind may have keys of its own."""


@dataclass(frozen=True, eq=False)
class ModelKind:
    """The description of a model class for problem files. Pass it to `register_model`.

    Attributes:
        name: The value of `model.kind`.
        model: The class. It must keep each argument as an attribute of the same name.
        keys: Its own keys, such as "model.length", each for one argument of the class.
        sites: Whether the table [sites] is "required" or "optional". It becomes the argument
            `sites`: a `Grid` or `Points` if required, and otherwise a `Labelled` or None.
        field: Whether the table [field] is "required" or "optional". It becomes the argument
            `field`, with the same types as `sites`.
        chebyshev: Whether the table [chebyshev] applies. It becomes the argument `chebyshev`.
        unstored: Arguments that need no key, because the others or the tables imply them.
        defaults: Other defaults for keys that all kinds share, such as "noise.variance".
        needs_one_of: Shared keys of which a file must give one.
        fitted_to: The keys of past data. If one is given, omitted variances are fitted.
        build: Makes the model from a file's arguments, if calling the class is not enough.
        takes_team: Whether `build` is collective, and takes the team before those arguments.
    """

    name: str
    model: type[Model]
    keys: Mapping[str, Key]
    _: KW_ONLY
    defaults: Mapping[str, Any] = field(default_factory=dict)
    sites: Need | None = None
    field: Need | None = None
    chebyshev: bool = False
    unstored: Collection[str] = ()
    needs_one_of: Sequence[str] = ()
    fitted_to: Collection[str] = ()
    build: Callable[..., Model] | None = None
    takes_team: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"the name of a kind of model must be some text, not {self.name!r}")
        if not (isinstance(self.model, type) and issubclass(self.model, Model)):
            raise InputError(
                f'the kind "{self.name}" needs a subclass of Model, not {self.model!r}'
            )
        for key, spec in self.keys.items():
            self._check_key(key, spec)
        self._check_arguments()
        if issubclass(self.model, NonlinearModel) and not (
            "model.parameters" in self.keys and self.sites == "required"
        ):
            raise InputError(f'the nonlinear kind "{self.name}" needs model.parameters and [sites]')

    @property
    def places(self) -> dict[str, Need]:
        """Which of the tables "sites" and "field" apply."""
        sides = {"sites": self.sites, "field": self.field}
        return {side: need for side, need in sides.items() if need is not None}

    def argument(self, key: str) -> str:
        """Return the name of the argument, and of the attribute, that one of `keys` stands for."""
        return self.keys[key].argument or key.partition(".")[2]

    def python_default(self, key: str) -> Any:
        """Return the class's own default for one of `keys`, or None."""
        parameter = inspect.signature(self.model).parameters[self.argument(key)]
        return None if parameter.default is parameter.empty else parameter.default

    def _check_key(self, key: str, spec: Key) -> None:
        table, _, name = key.partition(".")
        if table not in _TABLES or not name.isidentifier() or key in _RESERVED:
            raise InputError(f'the kind "{self.name}" cannot have a key {key!r}; use "model.NAME"')
        if not isinstance(spec, Key):
            raise InputError(f'{key} of the kind "{self.name}" must be a Key, not {spec!r:.60}')
        if spec.names not in (
            (None, "function", "file", "folder") if table == "model" else (None,)
        ):
            raise InputError(f'{key} of the kind "{self.name}" cannot name a {spec.names}')

    def _check_arguments(self) -> None:
        accepted = set(inspect.signature(self.model).parameters)
        given = {*map(self.argument, self.keys), *self.places}
        if self.chebyshev:
            given.add("chebyshev")
        if unknown := sorted(given - accepted):
            raise InputError(f"{self.model.__name__} has no argument {', '.join(unknown)}")
        if forgotten := sorted(accepted - given - set(self.unstored)):
            raise InputError(
                f'the kind "{self.name}" has no key for the argument {", ".join(forgotten)} of '
                f"{self.model.__name__}, which a saved problem would lose; add a key, or list the "
                "argument in `unstored`"
            )


KINDS: dict[str, ModelKind] = {}
"""The registered kinds, by name."""

KIND_KEYS: dict[str, Key] = {}
"""The keys of all registered kinds. If several kinds share a key, the first one's is here."""

KIND_PATH_KEYS: dict[str, Key] = {}
"""The entries of `KIND_KEYS` whose value names a file, a folder or a function."""


def register_model(kind: ModelKind) -> None:
    """Let problem files name a kind of model, and let results store it.

    Every process that reads such a file or result must register the kind first. Registering a
    name again replaces it, unless it is built in.
    """
    if not isinstance(kind, ModelKind):
        raise InputError(f"register_model takes a ModelKind, not {kind!r:.60}")
    others = [known for known in KINDS.values() if known.name != kind.name or _is_built_in(known)]
    for known in others:
        # Problem files take the name in any letter case.
        if folded(known.name) == folded(kind.name):
            raise InputError(
                f'there is a kind of model "{known.name}" already; choose another name'
            )
        if known.model is kind.model:
            raise InputError(f'{kind.model.__name__} is already the kind "{known.name}"')
        # Paths are found in sweeps and scenarios, where the kind is not known.
        for key in known.keys.keys() & kind.keys.keys():
            if known.keys[key].names != kind.keys[key].names:
                meaning = f"a {known.keys[key].names}" if known.keys[key].names else "no file"
                raise InputError(f'{key} names {meaning} for "{known.name}"; choose another key')
    KINDS[kind.name] = kind
    _index_keys()


def kind_of(model: ModelLike) -> ModelKind | None:
    """Return the kind of a model's class, or of its nearest base class that has one."""
    by_class = {kind.model: kind for kind in KINDS.values()}
    return next((by_class[base] for base in type(model).__mro__ if base in by_class), None)


def _is_built_in(kind: ModelKind) -> bool:
    return kind.model.__module__.startswith("paroed.")


def _index_keys() -> None:
    keys: dict[str, Key] = {}
    for kind in KINDS.values():
        keys = {**kind.keys, **keys}
    KIND_KEYS.clear()
    KIND_KEYS.update(keys)
    KIND_PATH_KEYS.clear()
    KIND_PATH_KEYS.update({key: spec for key, spec in keys.items() if spec.names})
