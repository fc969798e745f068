"""The functions of the Control System Toolbox that set-up scripts commonly call, by way of python-control."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.compiler.expressions.allowance import spend
from loopwright.formats.matlab.operators import MAX_ORDER, order_of
from loopwright.formats.matlab.values import MatlabError, is_model, numbers, scalar, tidy

CONTROL_FUNCTIONS: dict[str, Callable[..., Any]] = {}


def _provides(name: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Registers a function, which is given the library and then arguments of a modest size."""

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            import control

            size = max(order_of(a) if is_model(a) or isinstance(a, str) else max(numbers(a).shape) for a in arguments)
            if size > MAX_ORDER or not all(np.isfinite(a).all() for a in arguments if isinstance(a, np.ndarray)):
                raise MatlabError(f"it needs finite arguments of an order up to {MAX_ORDER}")
            spend(0, 100_000 + 5 * size**3)
            return function(control, *arguments)

        CONTROL_FUNCTIONS[name] = call
        return function

    return register


def _period(period: Any) -> float:
    return 0.0 if period is None else scalar(period)


def _single(model: Any) -> Any:
    if not is_model(model) or not model.issiso():
        raise MatlabError("it needs a model with one input and one output")
    return model


@_provides("tf")
def _transfer_function(control: Any, first: Any, second: Any = None, period: Any = None) -> Any:
    if isinstance(first, str):  # tf('s') or tf('z', period)
        return control.tf([1, 0], [1], _period(second))
    if second is None:
        return control.tf(_single(first)) if is_model(first) else control.tf([scalar(first)], [1])
    return control.tf(first.ravel(), second.ravel(), _period(period))


@_provides("zpk")
def _zeros_and_poles(control: Any, zeros: Any, poles: Any, gain: Any, period: Any = None) -> Any:
    return control.tf(scalar(gain) * np.poly(zeros.ravel()), np.poly(poles.ravel()), _period(period))


@_provides("ss")
def _state_space(control: Any, a: Any, b: Any, c: Any, d: Any, period: Any = None) -> Any:
    return control.ss(a, b, c, np.broadcast_to(d, (len(c), b.shape[1])), _period(period))


@_provides("c2d")
def _discretized(control: Any, model: Any, period: Any, method: Any = "zoh") -> Any:
    if method not in ("zoh", "tustin"):
        raise MatlabError("the methods 'zoh' and 'tustin' are supported")
    if method == "tustin" and hasattr(model, "A"):  # the same system, but not in MATLAB's states
        raise MatlabError("the method 'tustin' is supported for transfer functions only")
    return model.sample(scalar(period), method)


@_provides("feedback")
def _feedback(control: Any, forward: Any, back: Any, sign: Any = None) -> Any:
    parts = (part if is_model(part) else scalar(part) for part in (forward, back))
    return control.feedback(*parts, sign=-1 if sign is None else scalar(sign))


@_provides("tfdata")
def _polynomials(control: Any, model: Any, form: Any = None) -> tuple[Any, Any]:
    fraction = control.tf(_single(model))
    parts = fraction.num[0][0], fraction.den[0][0]
    numerator, denominator = (tidy(np.pad(part, (max(map(len, parts)) - len(part), 0))) for part in parts)
    return (numerator, denominator) if form == "v" else ([numerator], [denominator])


@_provides("ssdata")
def _matrices(control: Any, model: Any) -> tuple[Any, ...]:
    return model.A, model.B, model.C, model.D


@_provides("tf2ss")
def _companion_form(control: Any, numerator: Any, denominator: Any) -> tuple[Any, ...]:
    from scipy.signal import tf2ss

    return tf2ss(numerator, denominator.ravel())


@_provides("dcgain")
def _static_gain(control: Any, model: Any) -> Any:
    return model.dcgain()


@_provides("lqr")
def _regulator(control: Any, *problem: Any) -> tuple[Any, ...]:
    return control.lqr(*problem)[:2]


@_provides("dlqr")
def _sampled_regulator(control: Any, *problem: Any) -> tuple[Any, ...]:
    return control.dlqr(*problem)[:2]


@_provides("place")
@_provides("acker")
def _placed(control: Any, a: Any, b: Any, poles: Any) -> Any:
    if b.shape[1] != 1:
        raise MatlabError("with several inputs the gain is not unique, so MATLAB's cannot be reproduced")
    return control.acker(a, b, poles.ravel())


def model_field(model: Any, name: str) -> Any:
    """model.A, model.num, model.Ts and so on."""
    key = name.lower()
    if key in ("a", "b", "c", "d") and hasattr(model, "A"):
        return tidy(getattr(model, key.upper()))
    if key in ("num", "numerator", "den", "denominator"):
        return CONTROL_FUNCTIONS["tfdata"](model)[key.startswith("d")]
    if key == "ts":
        return tidy(float(model.dt or 0))
    raise MatlabError(f"the property {name} of a linear model is not supported")
