"""The PID Controller blocks: one `PID` where that can do it, and otherwise a subsystem with Simulink's structure."""

from __future__ import annotations

from typing import Any

import numpy as np

from loopwright import blocks as b
from loopwright.blocks.resets import PRESENT_SHARE
from loopwright.compiler.expressions.evaluation import parse
from loopwright.formats.matlab.values import numbers
from loopwright.formats.simulink.translation.continuous import IS_EXTERNAL, RESETS, derivative_filter
from loopwright.formats.simulink.translation.discrete import METHODS, quotient
from loopwright.formats.simulink.translation.original import Original, Pace
from loopwright.formats.simulink.translation.parts import Part, composed
from loopwright.formats.simulink.translation.registry import kind_of, translates

# Continuous clamping fades over this share of the output, since a sharp switch would chatter along the limit.
CLAMPING_BAND = 1e-3

_KINDS = [f"{time}PID Controller{inputs}" for time in ("", "Discrete ") for inputs in ("", " (2DOF)")]
_PORTS = {"e": "in", "r": "setpoint", "y": "measurement", "P": "kp", "I": "ki"}
_ZEROS = ("D", "InitialConditionForIntegrator", "InitialConditionForFilter", "DifferentiatorICPrevScaledInput")
_DEFAULTS = {
    **dict.fromkeys(("P", "I", "b", "c", "Kb", "Kt"), "1"),
    **dict.fromkeys(_ZEROS, "0"),
    **dict.fromkeys(("UpperSaturationLimit", "UpperIntegratorSaturationLimit"), "inf"),
    **dict.fromkeys(("LowerSaturationLimit", "LowerIntegratorSaturationLimit"), "-inf"),
    "N": "100",
    "SampleTime": "-1",
}


class _Dialog:
    """The choices in the block's dialog."""

    def __init__(self, block: Original) -> None:
        block.require(UseExternalTs="off", UseExternalDerivativeSource="off")
        self.block = block
        self.terms = block.option("Controller", {name: name for name in ("PID", "PI", "PD", "P", "I")})
        self.is_ideal = block.option("Form", {"Parallel": False, "Ideal": True}) and "P" in self.terms
        self.has_two_inputs = "2DOF" in kind_of(block.saved) or "2dof" in block.text("SourceType")
        domains = {"Continuous-time": False, "Discrete-time": True}
        order = sorted(domains, reverse=kind_of(block.saved).startswith("Discrete"))
        self.is_discrete = block.option("TimeDomain", {name: domains[name] for name in order})
        self.is_filtered = block.flag("UseFilter", True) or not self.is_discrete
        self.integral_method = block.option("IntegratorMethod", METHODS)
        self.filter_method = block.option("FilterMethod", METHODS) if self.is_filtered else "backward_euler"
        self.is_limited = block.flag("LimitOutput")
        modes = {"none": "none", "back-calculation": "back_calculation", "clamping": "clamping"}
        self.anti_windup = block.option("AntiWindupMode", modes) if self.is_limited and "I" in self.terms else "none"
        self.tracks = block.flag("TrackingMode") and "I" in self.terms
        self.reset = block.option("ExternalReset", RESETS) if self.terms != "P" else None
        self.timing = block.timing(
            Pace.SAMPLED if self.is_discrete else Pace.INTEGRATES, "SampleTime" * self.is_discrete
        )
        if self.is_discrete and self.terms != "P":
            block.peek("Period_")  # which a triggered subsystem lacks
        self.per_tick = "/Period_" if self.is_discrete and block.flag("UseKiTs") else ""

    def _is_external(self, name: str) -> bool:
        return self.block.option(name, IS_EXTERNAL)

    @property
    def ports(self) -> list[str]:
        """The inputs, in Simulink's order."""
        has_i, has_d = "I" in self.terms, "D" in self.terms
        gains = [*self.terms, *["N"] * (has_d and self.is_filtered)]
        weights = [*["b"] * ("P" in self.terms), *["c"] * has_d] if self.has_two_inputs else []
        groups = (
            (["r", "y"] if self.has_two_inputs else ["e"], True),
            (gains + weights, self._is_external("ControllerParametersSource")),
            (["reset"], self.reset),
            (["I0"] * has_i + ["D0"] * has_d, self._is_external("InitialConditionSource")),
            (["upper", "lower"], self.is_limited and self._is_external("SatLimitsSource")),
            (["track"], self.tracks),
        )
        return [name for names, is_shown in groups if is_shown for name in names]

    @property
    def fits_one_block(self) -> bool:
        def peek(expression: str) -> np.ndarray:
            return numbers(self.block.peek(expression))

        ports = set(self.ports)
        if (
            ports & {"D", "N", "b", "c", "I0", "D0"}
            or ("P" in ports and self.is_ideal)
            or ("I" in ports and self.per_tick)
        ):
            return False
        if "I" in self.terms and self.block.flag("LimitIntegrator"):
            return False
        if "D" in self.terms and self.is_filtered and not (peek("N").size == 1 and peek("N") > 0):
            return False
        if "D" in self.terms and peek(self.filter_start).any() and not peek("D").all():
            return False
        gains = ["Kb"] * (self.anti_windup == "back_calculation") + ["Kt"] * self.tracks
        if gains and "I" not in ports and not peek("I").all():  # the integrator then still moves
            return False
        weights = ["b", "c"] * self.has_two_inputs
        scaled = [peek(f"{self.scale}{name}") for name in gains]
        return all(v.size == 1 and v > 0 for v in scaled) and all(peek(name).size == 1 for name in weights)

    @property
    def scale(self) -> str:
        """In the ideal form, P multiplies the sum of the terms."""
        return "P.*" if self.is_ideal else ""

    @property
    def filter_start(self) -> str:
        return "InitialConditionForFilter" if self.is_filtered else "DifferentiatorICPrevScaledInput*Period_"


@translates(*_KINDS, **_DEFAULTS)
def pid_controller(block: Original) -> Part:
    if block.text("SourceType") == "PID Controller" and "Controller" not in block.parameters:
        return early_pid(block)
    dialog = _Dialog(block)
    if dialog.has_two_inputs and "b" in dialog.ports:
        block.note(f"The file does not name its inputs. Check that they are, in order: {', '.join(dialog.ports)}.")
    return _one_block(block, dialog) if dialog.fits_one_block else _subsystem(block, dialog)


@translates("PID Controller (with Approximate Derivative)", P="1", I="0", D="0", N="100")
def early_pid(block: Original) -> Part:
    """The two blocks of the library Simulink Extras."""
    is_filtered = "Approximate" in kind_of(block.saved)
    tf = block.scalar("1/N") if is_filtered else derivative_filter(block) if numbers(block.peek("D")).any() else 0.01
    gains = {f"k{name.lower()}": block.vector(name) for name in "PID"}
    return block.make(b.PID, Pace.INTEGRATES, **gains, tf=tf, filter0=0.0 if is_filtered else "input")


def _one_block(block: Original, dialog: _Dialog) -> Part:
    terms, scale, ports = dialog.terms, dialog.scale, [_PORTS.get(name, name) for name in dialog.ports]
    external = tuple(port for port in ports if port in ("kp", "ki", "lower", "upper"))
    options: dict[str, Any] = {"anti_windup": dialog.anti_windup, "reset": dialog.reset, "external": external}
    options["kp"] = block.vector("P") if "P" in terms and "kp" not in external else 0.0
    if "I" in terms:
        options["ki"] = 0.0 if "ki" in external else block.vector(f"{scale}I{dialog.per_tick}")
        options["integral0"] = block.vector(f"{scale}InitialConditionForIntegrator")
    if "D" in terms:
        options |= {"kd": block.vector(f"{scale}D"), "tf": block.scalar("1/N") if dialog.is_filtered else 0.0}
        options["filter0"] = quotient(block, dialog.filter_start, "D")  # Simulink filters D e, and the block e
    if dialog.has_two_inputs:
        options["setpoint_weights"] = (block.scalar("b"), block.scalar("c"))
    if dialog.is_limited and "upper" not in external:
        options |= {"lower": block.vector("LowerSaturationLimit"), "upper": block.vector("UpperSaturationLimit")}
    if dialog.anti_windup == "back_calculation":
        options["kb"] = block.scalar(f"{scale}Kb")
    if dialog.tracks:
        options["kt"] = block.scalar(f"{scale}Kt")
    if dialog.is_discrete:
        options |= {"integral_method": dialog.integral_method, "filter_method": dialog.filter_method}
    return block.make(b.PID, None, **options, **dialog.timing).taking(*ports)


def _subsystem(block: Original, dialog: _Dialog) -> Part:
    """Each signal is a Function of its own, so that no algebraic loop appears that Simulink does not have."""
    ports, terms = dialog.ports, dialog.terms
    for_p, for_i, for_d = ("(b*r - y)", "(r - y)", "(c*r - y)") if dialog.has_two_inputs else ("e", "e", "e")
    total = [for_p if dialog.is_ideal else f"P*{for_p}"] * ("P" in terms) + ["integral"] * ("I" in terms)
    total += ["derivative"] * ("D" in terms)
    laws = {"wanted": f"P*({' + '.join(total)})" if dialog.is_ideal else " + ".join(total)}
    laws["limited"] = "clip(wanted, lower, upper)" if dialog.is_limited else "wanted"
    parts: dict[str, Part] = {}
    wires = ["limited out"]

    def integrator(name: str, rate: str, port: str, start: str, method: str, **options: Any) -> None:
        options |= {"x0_port": True} if port in ports else {"x0": block.vector(start)}
        options |= {"method": method, **dialog.timing} if dialog.is_discrete else {}
        parts[name] = block.make(
            b.DiscreteIntegrator if dialog.is_discrete else b.Integrator, None, reset=dialog.reset, **options
        )
        wires.append(f"{rate} {name}.in")
        wires.extend(f"{source} {name}.{own}" for source, own in ((port, "x0"), ("reset", "reset")) if source in ports)

    if "I" in terms:
        laws["integrand"] = _integrand(dialog, f"I*{for_i}{'/Ts' * bool(dialog.per_tick)}")
        sides = ("Lower", "Upper") if block.flag("LimitIntegrator") else ()
        limits = {side.lower(): block.vector(f"{side}IntegratorSaturationLimit") for side in sides}
        integrator("integral", "integrand", "I0", "InitialConditionForIntegrator", dialog.integral_method, **limits)
    if "D" in terms:
        share = PRESENT_SHARE[dialog.filter_method] if dialog.is_discrete else 0
        gap = f"(D*{for_d} - filter)"
        laws["derivative"] = f"N*{gap}" + f"/(1 + {share}*N*Ts)" * bool(share) if dialog.is_filtered else f"{gap}/Ts"
        integrator("filter", "derivative", "D0", dialog.filter_start, "forward_euler")

    renamed = {"Ts": "Period_", "lower": "LowerSaturationLimit", "upper": "UpperSaturationLimit"}
    signals = {*ports, *laws, *parts}
    for name, text in laws.items():
        reads = parse(text).reads
        params = {word: block.vector(renamed.get(word, word)) for word in reads if word not in signals}
        parts[name] = block.make(b.Function, None, fn=text, params=params, **dialog.timing)
        wires += [f"{word} {name}.{word}" for word in reads if word in signals]
    return composed(ports, parts, *wires)


def _integrand(dialog: _Dialog, term: str) -> str:
    lines = [f"rate = {term}{' + Kt*(track - limited)' * dialog.tracks}"]
    if dialog.anti_windup == "back_calculation":
        lines.append("rate + Kb*(limited - wanted)")
    elif dialog.anti_windup == "clamping":
        if not dialog.is_discrete:
            dialog.block.note(f"Clamping sets in gradually, over {CLAMPING_BAND:.1%} of the limit beyond it.")
        lines.append(f"outward = sign({'P*' * dialog.is_ideal}rate)*(wanted - limited)")
        fading = f"rate*clip(1 - outward/({CLAMPING_BAND}*(abs(wanted) + 0.001)), 0, 1)^2"
        lines.append("0 if outward > 0 else rate" if dialog.is_discrete else fading)
    return "\n".join(lines)
