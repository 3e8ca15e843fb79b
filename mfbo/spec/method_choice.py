"""Which method a study runs: one of mfbo's, by its name and options, or the user's own object."""

from dataclasses import asdict, dataclass, fields, is_dataclass
from typing import Any, Self

from mfbo.methods import catalog
from mfbo.spec.values import plain


@dataclass(frozen=True)
class MethodChoice:
    """A stored study holds no code, so of a user's method it knows all but the `instance`."""

    name: str
    options: dict[str, Any]
    is_own: bool = False
    instance: Any = None

    @classmethod
    def of(cls, method: Any, *, levels: int, features: list[str]) -> Self:
        """Check a study's `method` against its number of levels and the features of its problem."""
        if isinstance(method, str | cls):
            choice = cls(method, {}) if isinstance(method, str) else method
            if not choice.is_own:
                catalog.check_method(choice.name, levels=levels, features=features)
            return choice
        if not is_dataclass(method) or isinstance(method, type) or not hasattr(method, "propose"):
            raise ValueError(
                f"method={method!r} must be a name, or an object such as mfbo.methods.VFEEI()."
            )
        kind = type(method)
        for base in kind.__mro__:
            name = vars(base).get("name")
            if name in catalog.CATALOG and base is catalog.method_class(name):
                catalog.check_method(name, levels=levels, features=features)
                given = {field.name: getattr(method, field.name) for field in fields(kind)}
                holds_code = name == "auto" and any(given.values())
                if not (holds_code or _changes_behaviour(kind, base)):
                    return cls(name, {} if name == "auto" else plain(asdict(method)))
                break
        options = {field.name: _described(getattr(method, field.name)) for field in fields(kind)}
        return cls(kind.__name__, options, is_own=True, instance=method)

    def to_plain(self) -> dict[str, Any]:
        own = {"is_own": True} if self.is_own else {}
        return {"name": self.name, "options": self.options, **own}

    def build(self) -> Any:
        """Return the method itself, which loads torch."""
        if not self.is_own:
            return catalog.method_class(self.name)(**self.options)
        if self.instance is None:
            raise ValueError(
                f"This study runs your own method {self.name}, and its file holds no code. "
                f"Pass it again, as in Study.load(path, method={self.name}(...))."
            )
        return self.instance


def _changes_behaviour(kind: type, stock: type) -> bool:
    """Return whether a subclass does more than give other defaults to the options."""
    options = {field.name for field in fields(stock)}
    known = {*dir(stock), *(field.name for field in fields(kind))} - options
    added = [key for base in kind.__mro__ if base not in stock.__mro__ for key in vars(base)]
    return any(key in known and not key.startswith(("__", "_abc")) for key in added)


def _described(option: Any) -> Any:
    """Return an option as plain data that is the same in every process, as an address is not."""
    if isinstance(option, list | tuple):
        return list(map(_described, option))
    if option is None or isinstance(option, bool | int | float | str):
        return option
    return getattr(option, "__qualname__", type(option).__qualname__)
