"""Generalized least squares by dense algebra, from TOAST's pointing and noise models."""

import numpy as np
import scipy.linalg
import simulate


def covariance(psd, rate, n):
    """The Toeplitz covariance of n samples, by integrating the spectrum."""
    freq = np.fft.rfftfreq(1 << 19, 1 / rate)
    freq[0] = freq[1] / 10
    return scipy.linalg.toeplitz(np.fft.irfft(psd(freq) * rate)[:n])


def model_psd(model, key):
    log_freq, log_psd = np.log(model.freq(key).value), np.log(model.psd(key).value)
    return lambda freq: np.exp(np.interp(np.log(freq), log_freq, log_psd))


class Pair:
    """A pair's good samples in `seen` pixels: A's, then B's."""

    def __init__(self, obs, names, expanded, seen, model):
        pixels = expanded[names[0]][0]
        good = (obs.shared["flags"].data & 15 == 0) & seen[pixels]
        for name in names:
            good &= obs.detdata["flags"][name] == 0
        self.obs, self.good, self.n = obs, good, good.sum()
        column = (np.cumsum(seen) - 1)[pixels[good]]
        pointing = np.zeros((2, self.n, seen.sum(), 3))
        for side, name in enumerate(names):
            pointing[side, np.arange(self.n), column] = expanded[name][1][good]
        self.pointing = pointing.reshape(2 * self.n, -1, 3)
        self.data = np.concatenate([obs.detdata["signal"][name][good] for name in names])
        rate = obs.telescope.focalplane.sample_rate.value
        self.noise = 0.0
        for key in obs[model].all_keys_for_dets(names):
            mix = [obs[model].weight(name, key) for name in names]
            own = covariance(model_psd(obs[model], key), rate, good.size)[np.ix_(good, good)]
            self.noise = self.noise + np.kron(np.outer(mix, mix), own)

    def both(self):
        """P, N and d for I, Q and U."""
        return self.pointing.reshape(2 * self.n, -1), self.noise, self.data

    def difference(self):
        """P, N and d of the half difference, for Q and U."""
        half = np.kron([0.5, -0.5], np.eye(self.n))
        pointing = half @ self.pointing[:, :, 1:].reshape(2 * self.n, -1)
        return pointing, half @ self.noise @ half.T, half @ self.data


def pairs(data, operators, seen, model="noise_model"):
    return [
        Pair(obs, [name, name.replace("A", "B")], expanded, seen, model)
        for obs, expanded in simulate.expand(data, operators)
        for name in obs.local_detectors
        if "A" in name
    ]


def marginalized(weight, templates, prior_weight=0.0):
    """The weight matrix once the amplitudes of the columns of `templates` are marginalized."""
    weighted = weight @ templates
    inner = templates.T @ weighted + prior_weight * np.eye(templates.shape[1])
    return weight - weighted @ np.linalg.pinv(inner, rcond=1e-11, hermitian=True) @ weighted.T


def solve(terms):
    """The solution and its covariance, from (P, W, d) terms."""
    matrix = sum(pointing.T @ weight @ pointing for pointing, weight, _ in terms)
    rhs = sum(pointing.T @ (weight @ data) for pointing, weight, data in terms)
    return np.linalg.solve(matrix, rhs), np.linalg.inv(matrix)


def gls(systems):
    return solve([(pointing, np.linalg.inv(noise), data) for pointing, noise, data in systems])
