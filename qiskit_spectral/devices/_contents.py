"""What an object of the user's holds and does, as plain values that are the same in any process.

A store needs this for an estimator whose class we do not know, and for options that are objects.
Their ``repr`` will not do: that of a noise model names only its gates.
"""

import logging
import random
import sys
import sysconfig
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from enum import Enum
from functools import cached_property, partial
from numbers import Number
from pathlib import PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qiskit_spectral._hashing import digest
from qiskit_spectral.circuits._fingerprint import fingerprint
from qiskit_spectral.devices._identity import of_backend
from qiskit_spectral.devices._models import of_noise_model

_KNOWN_PACKAGES = frozenset({"qiskit", "qiskit_aer", "qiskit_ibm_runtime", "qiskit_spectral"})
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_PLAIN = (type(None), Number, np.generic, str, bytes, range, Enum, PurePath)
# These decide which shots are drawn, or when, but not what is measured.
_INERT = (
    *(np.random.Generator, np.random.RandomState, random.Random, logging.Logger),
    *(type(threading.Lock()), type(threading.RLock()), threading.Event, threading.Condition),
)
# More than this is no longer a description, but a client's or a log's whole state.
_MOST_VALUES, _DEEPEST = 20_000, 40


class Unknowable(Exception):
    """An object holds something that cannot be read. The message names its class."""


def contents(value: Any, of_estimator: Callable[[Any], object] = lambda estimator: None) -> str:
    """Return a hash of a value, with the attributes and the code of all that it refers to.

    Args:
        of_estimator: Returns what the adapters know of an estimator that is met on the way.

    Raises:
        Unknowable: If any part of it cannot be read.
    """
    return digest(_Reader(of_estimator).read(value, 0))


def is_plain(value: Any) -> bool:
    """Whether the ``repr`` of a value says all that there is to it."""
    if isinstance(value, dict):
        return all(map(is_plain, value.items()))
    return (
        all(map(is_plain, value)) if isinstance(value, list | tuple) else isinstance(value, _PLAIN)
    )


def is_customised(estimator: Any) -> bool:
    """Whether an estimator's class, or its ``run``, comes from neither Qiskit nor us."""
    return not _is_known(type(estimator)) or "run" in vars(estimator)


def has_settings(estimator: Any) -> bool:
    """Whether an estimator holds anything but its backend that may bear on its values."""
    inert = (type(None), BackendV2, Target, *_INERT)
    return not all(isinstance(value, inert) for value in _attributes(estimator).values())


class _Reader:
    def __init__(self, of_estimator: Callable[[Any], object]) -> None:
        self._of_estimator, self._count = of_estimator, 0
        # By id, with the object itself so that the id is not given to another.
        self._seen: dict[int, tuple[int, object]] = {}

    def read(self, value: Any, depth: int) -> object:
        self._count += 1
        if self._count > _MOST_VALUES or depth > _DEEPEST:
            raise Unknowable("too much state")
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, _INERT):
            return None
        # Equal tuples are one object in some processes, and two in others.
        if not isinstance(value, tuple | frozenset):
            if id(value) in self._seen:
                return "seen", self._seen[id(value)][0]
            self._seen[id(value)] = len(self._seen), value
        return [self.read(part, depth + 1) for part in self._parts(value)]

    def _parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, np.ndarray):
            yield value.tolist() if value.dtype.hasobject else digest(value, value.dtype.str)
        elif isinstance(value, list | tuple | deque):
            yield from value
        elif isinstance(value, set | frozenset):
            yield from sorted(contents(member) for member in value)
        elif isinstance(value, Mapping):
            yield from value.items()
        elif isinstance(value, QuantumCircuit):
            yield digest(fingerprint(value))
        elif isinstance(value, BackendV2 | Target):
            yield of_backend(value)
        elif hasattr(type(value), "add_quantum_error"):
            yield of_noise_model(value)
        elif isinstance(value, BaseEstimatorV2):
            yield from (self._of_estimator(value), type(value), _attributes(value))
        elif (parts := _code_parts(value)) is not None:
            yield from parts
        else:
            yield from (type(value), _state(value))


def _code_parts(value: Any) -> list[Any] | None:
    """Return what a class, a function or the like is made of, or None for any other value."""
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, property | cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, BuiltinFunctionType):
        return [value.__qualname__, value.__self__]
    if isinstance(value, ModuleType | np.ufunc):
        return [value.__name__]
    if isinstance(value, type):
        if _is_installed(value):
            return [value.__module__, value.__qualname__]
        # Python's own entries, such as slots and documentation, do nothing.
        body = {
            name: member
            for name, member in vars(value).items()
            if isinstance(member, FunctionType)
            or not (name.startswith(("__", "_abc_")) or hasattr(member, "__objclass__"))
        }
        return [value.__qualname__, value.__bases__, body]
    if isinstance(value, FunctionType):
        given = [[cell.cell_contents for cell in value.__closure__ or ()], value.__defaults__]
        if _is_installed(value):
            return [value.__module__, value.__qualname__, *given]
        used = {name: value.__globals__.get(name) for name in sorted(_names(value.__code__))}
        return [value.__code__, *given, value.__kwdefaults__, used]
    return None


def _state(value: Any) -> Any:
    """Return what a pickle of the object would hold, which covers slots and compiled classes."""
    try:
        _, *state = value.__reduce_ex__(2)
    except Exception as error:  # Each class has its own way to refuse.
        raise Unknowable(f"a {type(value).__name__}") from error
    return [list(part) if isinstance(part, Iterator) else part for part in state]


def _attributes(estimator: Any) -> dict[str, Any]:
    """Return its attributes, without those of a base class that has an adapter."""
    if not is_customised(estimator) and not _wraps(type(estimator)):
        return {}
    bases = [kind for kind in type(estimator).__mro__ if _is_known(kind) and not _wraps(kind)]
    codes = (getattr(vars(kind).get("__init__"), "__code__", None) for kind in bases)
    adapted = set().union(*(_names(code) for code in codes if code))
    return {name: value for name, value in vars(estimator).items() if name not in adapted}


def _wraps(kind: type) -> bool:
    """Whether this is one of our own mitigating estimators, which no adapter describes."""
    return kind.__module__.startswith("qiskit_spectral.estimators")


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _is_known(kind: Any) -> bool:
    return str(kind.__module__).partition(".")[0] in _KNOWN_PACKAGES


def _is_installed(definition: Any) -> bool:
    """Whether a class or function is a library's, and so is known by its name."""
    module = str(definition.__module__)
    if _is_known(definition) or module.partition(".")[0] in sys.stdlib_module_names:
        return True
    return (getattr(sys.modules.get(module), "__file__", None) or "").startswith(_INSTALLED)
