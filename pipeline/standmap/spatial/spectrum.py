"""The plane spectra of the correlation functions, with frequency in units of the decay."""

from functools import cache

import numpy as np
from scipy import integrate, special

from standmap.arrays import Floats

_SPHERICAL_END = 300.0  # beyond it the spherical spectrum is its asymptote, 1.5 / (2 pi f^3)


@cache
def _spherical_table() -> tuple[Floats, Floats, Floats]:
    """Frequencies, the density at each (a Hankel transform), and the variance above each."""
    nodes, weights = special.roots_legendre(200)
    t = (nodes + 1) / 2
    frequency = np.linspace(0, _SPHERICAL_END, 6001)
    integrand = weights / 2 * t * (1 - 1.5 * t + 0.5 * t**3)
    density = special.j0(np.outer(frequency, t)) @ integrand / (2 * np.pi)
    below = integrate.cumulative_simpson(2 * np.pi * frequency * density, x=frequency, initial=0)
    return frequency, density, 1 - below


def spectral_density(name: str, frequency: Floats, smoothness: float) -> Floats:
    """S(|f|), where the correlation at lag h is the integral over the plane of S cos(f . h)."""
    if name == "gaussian":
        return np.exp(-np.minimum(frequency**2 / 4, 120)) / (4 * np.pi)
    if name == "spherical":
        tabled = np.interp(frequency, *_spherical_table()[:2])
        beyond = 0.75 / np.pi / np.maximum(frequency, _SPHERICAL_END) ** 3
        return np.where(frequency < _SPHERICAL_END, tabled, beyond)
    order = smoothness if name == "matern" else 0.5
    return order / np.pi * (1 + frequency**2) ** -(order + 1)


def variance_above(name: str, frequency: float, smoothness: float) -> float:
    """The share of the variance at higher frequencies than this."""
    if name == "gaussian":
        return float(np.exp(-(frequency**2) / 4))
    if name == "spherical":
        if frequency >= _SPHERICAL_END:
            return 1.5 / frequency
        return float(np.interp(frequency, *_spherical_table()[::2]))
    return float((1 + frequency**2) ** -(smoothness if name == "matern" else 0.5))
