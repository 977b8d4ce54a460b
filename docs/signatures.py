"""Signatures for the classes that become dataclasses only when they are imported."""

import dataclasses
import inspect

import griffe

import jaxcoco


class Signatures(griffe.Extension):
    def on_class_members(self, *, cls, **_):
        public = cls.name in jaxcoco.__all__ and getattr(jaxcoco, cls.name)
        if not dataclasses.is_dataclass(public) or "__init__" in cls.members:
            return
        parameters = [
            griffe.Parameter(
                name,
                kind=griffe.ParameterKind[each.kind.name.lower()],
                default=None if each.default is each.empty else _short(each.default),
            )
            for name, each in inspect.signature(public.__init__).parameters.items()
        ]
        init = griffe.Function("__init__", parameters=griffe.Parameters(*parameters), parent=cls)
        cls.set_member("__init__", init)


def _short(default):
    return f"{type(default).__name__}()" if dataclasses.is_dataclass(default) else repr(default)
