"""Scatter the parameters of a noise model between detectors."""

import numpy as np
import toast
import traitlets
from astropy import units as u
from toast.noise_sim import AnalyticNoise
from toast.observation import default_values as defaults
from toast.traits import Bool, Float, Int, Unicode, trait_docs

from ..parallel import together
from .base import PairOperator, check_range
from .draws import MAX_REALIZATION, truncated_normal
from .metadata import store_record

_PARAMETERS = ("net", "fknee", "alpha")

# Keeps every factor between 0.1 and 1.9, so that no parameter changes sign.
_TRUNCATION = 0.9


@trait_docs
class PerturbNoise(PairOperator):
    """Multiply each detector's NET, knee frequency and slope by its own random factor.

    The factors are drawn from N(1, scatter²), truncated to 0.1 to 1.9. They depend only on the
    detector's name, the session and the realization.
    """

    noise_model = Unicode(
        defaults.noise_model,
        help="Observation key of the AnalyticNoise model to perturb, as DefaultNoiseModel writes",
    )
    out_model = Unicode(
        None, allow_none=True, help="Observation key of the result; None replaces noise_model"
    )
    scatter = Float(
        0.1, help="Relative dispersion of each parameter, from 0 to 1 (0.1 is 10 percent)"
    )
    per_pair = Bool(False, help="If True, both partners of a pair get the same factors")
    white = Bool(False, help="If True, the result is white: knees are zero and NETs are scattered")
    realization = Int(0, help="Index of the random draw, from 0")
    factors = Unicode(
        "noise_perturbation",
        help="Observation key for the factors: {'net', 'fknee' or 'alpha': {detector: factor}}",
    )

    @traitlets.validate("scatter")
    def _check_scatter(self, proposal: dict) -> float:
        return check_range(proposal, 0, 1)

    @traitlets.validate("realization")
    def _check_realization(self, proposal: dict) -> int:
        return check_range(proposal, 0, MAX_REALIZATION)

    def _exec_observation(
        self, data: toast.Data, obs: toast.Observation, detectors: set[str] | None
    ) -> None:
        with together(obs.comm.comm_group):
            model = self._analytic_model(obs)
            factors = self._draw(obs, detectors)
            perturbed = self._perturbed(model, factors)
        obs[self.out_model or self.noise_model] = perturbed
        record = {
            parameter: {name: values[index] for name, values in factors.items()}
            for index, parameter in enumerate(_PARAMETERS)
        }
        store_record(obs, self.factors, record)

    def _analytic_model(self, obs: toast.Observation) -> AnalyticNoise:
        model = obs.get(self.noise_model)
        if model is None:
            raise KeyError(f"Observation {obs.name} has no noise_model '{self.noise_model}'")
        if not isinstance(model, AnalyticNoise):
            raise ValueError(
                f"noise_model '{self.noise_model}' of observation {obs.name} is a "
                f"{type(model).__name__}, which has no NET, knee or slope to scatter. Run "
                "PerturbNoise on an AnalyticNoise: after DefaultNoiseModel, before ElevationNoise."
            )
        return model

    def _draw(self, obs: toast.Observation, selected: set[str] | None) -> dict[str, list[float]]:
        """Factors for all detectors on every rank, because SaveHDF5 writes only one rank's."""
        names = sorted(str(d) for d in obs.all_detectors if selected is None or d in selected)
        leaders = {pair.b: pair.a for pair in self._pairing(obs).pairs} if self.per_pair else {}
        factors = 1 + truncated_normal(
            [leaders.get(name, name) for name in names],
            len(_PARAMETERS),
            self.scatter,
            _TRUNCATION,
            purpose="PerturbNoise",
            realization=self.realization,
            session_uid=obs.session.uid,
        )
        if self.white:
            factors[:, 1:] = [0, 1]
        return dict(zip(names, factors.tolist(), strict=True))

    @staticmethod
    def _perturbed(model: AnalyticNoise, factors: dict[str, list[float]]) -> AnalyticNoise:
        net, fknee, alpha, fmin = {}, {}, {}, {}
        for name in model.detectors:
            net_factor, fknee_factor, alpha_factor = factors.get(name, np.ones(3))
            net[name] = net_factor * model.NET(name)
            fknee[name] = fknee_factor * model.fknee(name)
            alpha[name] = alpha_factor * model.alpha(name)
            # AnalyticNoise refuses a knee below fmin.
            below_fmin = 0 * u.Hz < fknee[name] < model.fmin(name)
            fmin[name] = fknee[name] if below_fmin else model.fmin(name)
        return AnalyticNoise(
            detectors=model.detectors,
            rate={name: model.rate(name) for name in model.detectors},
            fmin=fmin,
            fknee=fknee,
            alpha=alpha,
            NET=net,
            indices={name: model.index(name) for name in model.detectors},
        )

    def _requires(self) -> dict[str, list[str]]:
        return {"meta": [self.noise_model]}

    def _provides(self) -> dict[str, list[str]]:
        return {"meta": [self.out_model or self.noise_model, self.factors]}
