"""Preconditioned conjugate gradients, in float32 where that serves, checked in float64."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._jit import kernel
from .preconditioner import Preconditioner
from .system import System

# How far one cycle of iterations can lower the residual before rounding takes over.
_CYCLE_GAIN = {np.dtype(np.float32): 5e-7, np.dtype(np.float64): 1e-15}
_MARGIN = 0.9  # The running residual drifts from the true one, so cycles aim a little lower.
_ROUNDING = 1e-13
# Shallow pixels weigh little in the residual. So a cycle goes on while the error in Q and U,
# judged from its last step, exceeds this many tolerances, but not below this part of one.
_MAP_ERROR, _DEEPEST = 3.0, 0.02


@dataclass
class State:
    """All that is needed to go on. `residual` and `direction` are empty between cycles."""

    solution: np.ndarray
    single_precision: bool
    residual: np.ndarray = field(default_factory=lambda: np.empty(0))
    direction: np.ndarray = field(default_factory=lambda: np.empty(0))
    in_cycle: bool = False
    rho: float = 0.0
    verified: float = np.inf
    history: list[float] = field(default_factory=list)


class ConjugateGradients:
    """The residual is relative to the right-hand side, which must have a norm near one.

    With I among the unknowns it is also measured on Q and U alone, and the larger ratio counts:
    else a bright I or atmosphere would hide an unconverged polarization map.
    """

    def __init__(
        self, system: System, preconditioner: Preconditioner, rhs: np.ndarray, tolerance: float
    ) -> None:
        self._system, self._preconditioner, self._rhs = system, preconditioner, rhs
        self._tolerance = tolerance
        self._reference = system.norms(rhs)
        self._reference[1:] = self._reference[1:].clip(
            self._reference[0] * min(1.0, _ROUNDING / tolerance)
        )

    def run(self, state: State, iter_max: int, after_iteration: Callable[[State], None]) -> None:
        """Iterate until `state.verified`, the true residual, is within tolerance, or cannot be."""
        while state.in_cycle or self._start_cycle(state, iter_max):
            self._cycle(state, iter_max, after_iteration)

    def _measure(self, residual: np.ndarray) -> float:
        return float(np.max(self._system.norms(residual) / self._reference))

    def _start_cycle(self, state: State, iter_max: int) -> bool:
        state.residual = state.direction = np.empty(0)
        residual = self._rhs
        if state.history:
            residual = np.empty_like(self._rhs)
            self._system.apply(state.solution, residual)
            np.subtract(self._rhs, residual, out=residual)
        previous, state.verified = state.verified, self._measure(residual)
        if state.history:
            state.history[-1] = state.verified
        if not state.verified > self._tolerance or len(state.history) >= iter_max:
            return False
        if state.verified > previous / 2:
            if not state.single_precision:
                return False
            state.single_precision = False
        state.residual = residual.astype(np.float32 if state.single_precision else np.float64)
        del residual
        state.direction = np.zeros_like(state.residual)
        state.rho, state.in_cycle = np.inf, True
        return True

    def _cycle(self, state: State, iter_max: int, after_iteration: Callable[[State], None]) -> None:
        system, residual, direction = self._system, state.residual, state.direction
        target = max(_MARGIN * self._tolerance, _CYCLE_GAIN[residual.dtype] * state.verified)
        work = np.empty_like(residual)
        while state.in_cycle and len(state.history) < iter_max:
            self._preconditioner.apply(residual, work)
            rho = system.dot(residual, work)
            _turn(direction, rho / state.rho, work)
            system.apply(direction, work)
            curvature = system.dot(direction, work)
            if not (curvature > 0 and rho > 0):  # Only rounding error is left.
                break
            _advance(rho / curvature, direction, work, state.solution, residual)
            state.rho = rho
            state.history.append(self._measure(residual))
            state.in_cycle = state.history[-1] > target or self._map_moves(state, rho / curvature)
            after_iteration(state)
        state.in_cycle = False

    def _map_moves(self, state: State, step: float) -> bool:
        if len(state.history) < 2 or not _DEEPEST < state.history[-1] / self._tolerance < 1:
            return False
        ratio = min(state.history[-1] / state.history[-2], 0.9)
        change, size = map(self._system.polarization_norm, (state.direction, state.solution))
        return step * change * ratio / (1 - ratio) > _MAP_ERROR * self._tolerance * size


@kernel
def _turn(direction: np.ndarray, memory: float, preconditioned: np.ndarray) -> None:
    for i in range(direction.size):
        direction[i] = preconditioned[i] + memory * direction[i]


@kernel
def _advance(
    step: float,
    direction: np.ndarray,
    image: np.ndarray,
    solution: np.ndarray,
    residual: np.ndarray,
) -> None:
    for i in range(direction.size):
        solution[i] += step * direction[i]
        residual[i] -= step * image[i]
