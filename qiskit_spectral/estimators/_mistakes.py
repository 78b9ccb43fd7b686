"""Errors for what users of other estimators are likely to write."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Constructor = TypeVar("Constructor", bound=Callable[..., None])


def explains_runtime_arguments(constructor: Constructor) -> Constructor:
    """Answer the keywords of Runtime's ``EstimatorV2`` with what to write instead."""

    @wraps(constructor)
    def checked(self: Any, *args: Any, **options: Any) -> None:
        name = type(self).__name__
        for keyword in options.keys() & {"mode", "backend", "session"}:
            raise TypeError(
                f"{name} wraps an estimator, and takes no {keyword}. Write "
                f"{name}.from_backend({keyword}), or {name}(EstimatorV2({keyword}, options)) to "
                "keep Runtime's execution options."
            )
        if "options" in options:
            raise TypeError(
                f"{name} takes its options as keywords, as in shot_budget=50_000. Runtime's go to "
                f"the estimator that it wraps: {name}(EstimatorV2(mode, options))."
            )
        constructor(self, *args, **options)

    return cast("Constructor", checked)
